"""MDDNet, EEGNet and ELPG-DTFS in PyTorch: the peers of the benchmarks, and the references for losses and gradients."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch_layers import Network, Source, reverse_gradient

Settings = dict[str, Any]


class Mddnet(Network):
    def __init__(self, config: Settings, shape: Settings, source: Source) -> None:
        super().__init__(source)
        self.config, self.shape = config, shape

    def encode(self, name: str, x: Tensor) -> Tensor:
        tokens, width = x.shape[1:]
        x = x + self.get(f"{name}.position", tokens, width)
        for depth in range(self.config[f"{name}_blocks"]):
            if name == "spatial":
                squeezed = self.linear(f"{name}.excitations.{depth}.squeeze", x.mean(2), math.ceil(tokens / 2)).relu()
                x = x * self.linear(f"{name}.excitations.{depth}.excite", squeezed, tokens).sigmoid()[..., None]
            x = self.block(f"{name}.blocks.{depth}", x, 2 * width, self.config["heads"], F.elu, self.config["dropout"])
        return self.norm(f"{name}.norm", x.mean(1))

    def head(self, name: str, features: Tensor, classes: int) -> Tensor:
        return self.linear(f"{name}.out", F.elu(self.linear(f"{name}.hidden", features, self.config["width"])), classes)

    def losses(self, x: Tensor, labels: Tensor, people: Tensor, progress: float) -> dict[str, Tensor]:
        """`x` is [windows, channels, samples]."""
        patch, length, width = self.config["patch"], round(self.shape["rate_hz"] / 8), self.config["width"]
        parts = [
            self.encode("temporal", self.linear("temporal.embed", x.unfold(2, patch, patch).transpose(1, 2).flatten(2), width))
        ]
        if "spatial" not in self.config["without"]:
            parts.append(self.encode("spatial", self.linear("spatial.embed", x.unfold(2, length, length), width).relu().mean(2)))
        features, strength = torch.cat(parts, 1), self.config["reversal"] * (2 / (1 + math.exp(-10 * progress)) - 1)
        return {
            "label_loss": F.cross_entropy(self.head("label", F.dropout(features, self.config["dropout"]), 2), labels),
            "domain_loss": F.cross_entropy(
                self.head("domain", reverse_gradient(features, strength), self.shape["people"]), people
            ),
        }

    def constrain(self) -> None:
        pass


class Eegnet(Network):
    # Temporal filters first, as published; else neurolake's quicker order.
    papers_order = False

    def __init__(self, config: Settings, shape: Settings, source: Source) -> None:
        super().__init__(source)
        self.config, self.shape, self.running = config, shape, dict[str, list[Tensor]]()

    def normalised(self, name: str, x: Tensor, pool: int, learning: bool) -> Tensor:
        maps = x.shape[1]
        if name not in self.running:
            self.running[name] = [self.source(f"{name}.{part}", 1, maps).flatten().clone() for part in ["mean", "variance"]]
        gain, bias = (self.get(f"{name}.{part}", 1, maps).flatten() for part in ["gain", "bias"])
        x = F.avg_pool1d(F.elu(F.batch_norm(x, *self.running[name], gain, bias, learning)), pool)
        return F.dropout(x, self.config["dropout"], learning)

    def logits(self, x: Tensor, learning: bool) -> Tensor:
        x = x[..., : x.shape[2] // 32 * 32]
        filters, depth, taps = (
            self.config["filters"],
            self.config["depth"],
            round(self.config["filter_s"] * self.shape["rate_hz"]),
        )
        maps = filters * depth
        spatial, temporal = self.get("spatial.weight", x.shape[1], maps), self.get("temporal.weight", taps, filters)
        if self.papers_order:
            filtered = F.conv2d(x[:, None], temporal[:, None, None], padding="same")
            x = torch.einsum("bfct,dfc->bdft", filtered, spatial.unflatten(0, (depth, filters))).flatten(1, 2)
        else:
            x = F.conv1d(spatial @ x, temporal.repeat(depth, 1)[:, None], padding="same", groups=maps)
        x = self.normalised("first_norm", x, 4, learning)
        x = F.conv1d(x, self.get("depthwise.weight", 16, maps)[:, None], padding="same", groups=maps)
        x = self.normalised("second_norm", self.get("pointwise.weight", maps, maps) @ x, 8, learning).transpose(1, 2).flatten(1)
        return F.linear(x, self.get("classifier.weight", x.shape[1], 2), self.get("bias", 1, 2).flatten())

    def losses(self, x: Tensor, labels: Tensor, people: Tensor, progress: float) -> dict[str, Tensor]:
        return {"loss": F.cross_entropy(self.logits(x, True), labels)}

    def constrain(self) -> None:
        for name, limit in [("spatial.weight", 1.0), ("classifier.weight", 0.25)]:
            self.parameters[name].data.renorm_(2, 0, limit)


class ElpgDtfs(Network):
    def __init__(self, config: Settings, source: Source) -> None:
        super().__init__(source)
        self.config, self.without = config, config["without"]
        if priors := config["priors"]:
            places = torch.tensor(priors["positions"], dtype=source("query", 1, 1).dtype)
            members = torch.stack([F.one_hot(torch.tensor(own), len(places)).sum(0) for own in priors["regions"].values()]).to(
                places
            )
            own, centres = torch.eye(len(members)).to(places), members @ places / members.sum(1, keepdim=True)
            angles = math.pi * torch.cat([places, centres])[:, None] * 2 ** torch.arange(4)[:, None]
            self.encoded, self.members = torch.cat([angles.sin(), angles.cos()], 2).flatten(1), members
            self.described = torch.cat([self.encoded, torch.cat([members.T, own])], 1)
            near = (6 / (9.5 * (places[:, None] - places)).square().sum(2)).clamp(0.1, 1)
            self.fixed_edges = torch.cat([torch.cat([near, members.T], 1), torch.cat([members, own], 1)])

    def electrodes(self, x: Tensor) -> Tensor:
        """`x` is [sequences, steps, features]. This is the operator behind `nn.LSTM`."""
        hidden, inputs, weights = self.config["hidden"], x.shape[2], []
        for direction in range(2):
            weight = self.get(f"lstm.{direction}.weight", inputs + hidden, 4 * hidden)
            bias = self.get(f"lstm.{direction}.bias", 1, 4 * hidden).flatten()
            weights += [weight[:, :inputs].contiguous(), weight[:, inputs:].contiguous(), bias, torch.zeros_like(bias)]
        start = x.new_zeros(2, len(x), hidden)
        return torch.cat(list(torch.lstm(x, (start, start), weights, True, 1, 0.0, True, True, True)[1]), 1)

    def losses(self, x: Tensor, edges: Tensor, labels: Tensor) -> dict[str, Tensor]:
        """`x` is [sequences, channels, steps, features], and `edges` [sequences, channels, channels]."""
        channels, bands, hidden, losses = x.shape[1], self.config["bands"], self.config["hidden"], {}
        if "attention" not in self.without:
            on = self.get("mask.channel", channels, 1).sigmoid() * self.get("mask.band", 1, bands).sigmoid()
            x = x * F.pad(on, (0, x.shape[3] - bands), value=1)[:, None]
            divergence = on * (on / 0.2).log() + (1 - on) * ((1 - on) / 0.8).log()
            losses["kl_loss"] = self.config["sparsity"] * divergence.mean()
        x = self.electrodes(x.flatten(0, 1)).unflatten(0, (-1, channels))
        if "learnable_adjacency" not in self.without:
            edges = edges * self.get("edges", channels, channels).sigmoid()
        if self.config["priors"]:
            scores = self.linear("knowledge.pool", x, hidden).tanh() @ self.get("knowledge.query", hidden, 1)
            virtual = (scores.transpose(1, 2) + self.members.log()).softmax(2) @ x
            x = torch.cat([x, virtual], 1) + self.linear("knowledge.position", self.encoded, 2 * hidden)
            edges = F.pad(edges, (0, len(self.members)) * 2) + self.fixed_edges
        size = math.ceil(hidden / 4)
        queries, keys = self.linear("attention", x, 12 * size).unflatten(2, (2, 6, size)).permute(2, 0, 3, 1, 4)
        attention = (queries @ keys.transpose(2, 3) / size**0.5).softmax(3).mean(1)
        edges = edges + torch.zeros_like(edges).scatter(2, *reversed(attention.topk(math.ceil(x.shape[1] / 4))))
        scale = (edges.sum(2, keepdim=True) + 1e-6).rsqrt()
        edges = edges * scale * scale.transpose(1, 2)
        for depth in range(2):
            x = (edges @ self.linear(f"layers.{depth}", x, hidden)).relu()
            if self.config["priors"]:
                prior = self.linear("knowledge.prior", self.described, hidden)
                x = x + self.linear(f"knowledge.gates.{depth}", prior, hidden).sigmoid() * prior
        logits = self.linear("out", self.linear("hidden", x.max(1).values, hidden).relu(), 2)
        return losses | {"label_loss": F.cross_entropy(logits, labels)}
