"""E²Mo in PyTorch: the peer of the benchmarks, and the reference for losses and gradients.

Parameters carry neurolake's names. It takes the same shortcut as neurolake does: the last block
runs its MLP only for the tokens that are read.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

# Width, blocks, heads, joint blocks, decoder blocks, code width.
SIZES = {"tiny": (64, 2, 4, 1, 1, 32), "base": (200, 12, 10, 2, 3, 64)}
SAME = (3, 1, 1)
EYE_TIME = [(9, 5, 4), (3, 2, 1), SAME]
GEOMETRY = {
    "eeg": [([(15, 8, 7), SAME, SAME], [(15, 4, 6), SAME, SAME])],
    "eye": [(EYE_TIME, [(15, 5, 6), SAME, SAME]), (EYE_TIME, EYE_TIME)],
}

# Gives a parameter in neurolake's layout, from its name, rows and columns.
Source = Callable[[str, int, int], Tensor]


@dataclass
class Patches:
    """One modality of a batch. Each tensor is [windows, channels, seconds, values]."""

    signal: Tensor
    views: list[tuple[Tensor, Tensor]]
    channel_rows: Tensor


def spectra(patches: Tensor, bins: int) -> Tensor:
    magnitude = torch.fft.rfft(patches).abs()[..., :bins]
    sd, mean = torch.std_mean(magnitude, dim=(1, 2, 3), correction=0, keepdim=True)
    return (magnitude - mean) / sd


def eeg_patches(microvolts: Tensor, channel_rows: Tensor) -> Patches:
    signal = (microvolts / 100).unflatten(2, (-1, 200))
    return Patches(signal, [(signal, spectra(signal, 100))], channel_rows)


def eye_patches(eye: Tensor, scale: Tensor) -> Patches:
    signal = ((eye - scale[:, :1]) / scale[:, 1:]).unflatten(2, (-1, 250))
    pupil, gaze = signal[:, :2].nan_to_num(-3.0), signal[:, 2:].nan_to_num(0.0)
    velocity = eye[:, 2:].unflatten(2, (-1, 250)).diff().nan_to_num(0.0)
    return Patches(signal, [(pupil, spectra(pupil, 126)), (gaze, velocity)], torch.arange(4))


def squared_error(prediction: Tensor, target: Tensor) -> Tensor:
    return torch.where(target.isnan(), 0.0, prediction - target.nan_to_num()).square().mean()


def hard_negatives(similarity: Tensor, draws: Tensor) -> Tensor:
    weights = similarity.detach().clone().fill_diagonal_(-torch.inf).softmax(1)
    return (weights.cumsum(1) <= draws[:, None]).sum(1).clamp(max=len(draws) - 1)


def convolutions(patches: Tensor, geometry: list[tuple[int, int, int]], layers: list[list[Tensor]]) -> Tensor:
    x = patches.flatten(0, 2).unsqueeze(1)
    for (_, stride, padding), (weight, bias, gain, shift) in zip(geometry, layers, strict=True):
        x = F.gelu(F.group_norm(F.conv1d(x, weight, bias, stride, padding), 4, gain, shift))
    return x.transpose(1, 2).reshape(*patches.shape[:3], 200)


def attention(x: Tensor, heads: int, norm: list[Tensor], qkv: list[Tensor]) -> Tensor:
    together = F.linear(F.layer_norm(x, x.shape[-1:], *norm), *qkv)
    queries, keys, values = together.unflatten(2, (3, heads, -1)).permute(2, 0, 3, 1, 4)
    return F.scaled_dot_product_attention(queries, keys, values).transpose(1, 2).flatten(2)


def after_attention(x: Tensor, mixed: Tensor, scales: list[Tensor], layers: list[list[Tensor]]) -> Tensor:
    """Attention's residual branch, and then an expert's."""
    out, norm, up, down = layers
    x = torch.addcmul(x, scales[0], F.linear(mixed, *out))
    hidden = F.gelu(F.linear(F.layer_norm(x, x.shape[-1:], *norm), *up))
    return torch.addcmul(x, scales[1], F.linear(hidden, *down))


def code_loss(states: Tensor, head: list[Tensor], codes: Tensor) -> Tensor:
    return F.cross_entropy(F.linear(states, *head), codes)


class E2Mo:
    """Takes each parameter from `source` when it is first used."""

    def __init__(self, size: str, electrodes: int, source: Source) -> None:
        self.width, self.blocks, self.heads, self.joint, self.decoder, self.code_width = SIZES[size]
        self.electrodes, self.source = electrodes, source
        self.parameters: dict[str, Tensor] = {}
        self.parts: dict[str, Callable[..., Tensor]] = {
            "convolutions": convolutions,
            "attention": attention,
            "after_attention": after_attention,
            "code_loss": code_loss,
        }

    def compile(self) -> None:
        """Compiles the parts that take the time. They are given their parameters, so one graph serves every block."""
        torch._dynamo.config.recompile_limit = 64
        self.parts = {name: torch.compile(part, dynamic=False, fullgraph=True) for name, part in self.parts.items()}

    def get(self, name: str, rows: int, columns: int, layout: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        if name not in self.parameters:
            value = self.source(name, rows, columns)
            self.parameters[name] = (layout(value) if layout else value).contiguous().requires_grad_()
        return self.parameters[name]

    def vector(self, name: str, size: int) -> Tensor:
        return self.get(name, 1, size, torch.flatten)

    def of_linear(self, name: str, inputs: int, outputs: int) -> list[Tensor]:
        return [self.get(f"{name}.weight", inputs, outputs, torch.t), self.vector(f"{name}.bias", outputs)]

    def of_norm(self, name: str) -> list[Tensor]:
        return [self.vector(f"{name}.gain", self.width), self.vector(f"{name}.bias", self.width)]

    def linear(self, name: str, x: Tensor, outputs: int) -> Tensor:
        return F.linear(x, *self.of_linear(name, x.shape[-1], outputs))

    def norm(self, name: str, x: Tensor) -> Tensor:
        return F.layer_norm(x, (self.width,), *self.of_norm(name))

    def patch_encoder(self, name: str, patches: Tensor, geometry: list[tuple[int, int, int]]) -> Tensor:
        layers = []
        for depth, (kernel, _, _) in enumerate(geometry):
            layer, channels = f"{name}.layers.{depth}", 8 if depth else 1

            def layout(weight: Tensor, channels: int = channels) -> Tensor:
                return weight.reshape(-1, channels, 8).permute(2, 1, 0)

            weight = self.get(f"{layer}.weight", kernel * channels, 8, layout)
            layers.append([weight, *(self.vector(f"{layer}.{part}", 8) for part in ["bias", "gain", "shift"])])
        return self.parts["convolutions"](patches, geometry, layers)

    def encode(self, modality: str, patches: Patches) -> Tensor:
        name, groups = f"backbone.{modality}", []
        for at, ((signal, second), (first_shape, second_shape)) in enumerate(zip(patches.views, GEOMETRY[modality], strict=True)):
            encoded = self.patch_encoder(f"{name}.groups.{at}.signal", signal, first_shape)
            groups.append(encoded + self.patch_encoder(f"{name}.groups.{at}.second", second, second_shape))
        x = groups[0] if len(groups) == 1 else torch.cat(groups, 1)
        return x if self.width == 200 else self.linear(f"{name}.project", x, self.width)

    def tokens(self, modality: str, x: Tensor, patches: Patches, mask: Tensor | None = None, name: str = "") -> Tensor:
        name = name or f"backbone.{modality}.embeddings"
        special = self.get(f"{name}.special", 2, self.width)
        if mask is not None:
            x = torch.where(mask.view(*x.shape[:3], 1), special[1], x)
        channels = self.get(f"{name}.channel", self.electrodes + 1 if modality == "eeg" else 4, self.width)
        x = x + (channels[patches.channel_rows][:, None] + self.get(f"{name}.time", x.shape[2], self.width))
        return torch.cat([special[0].expand(len(x), 1, -1), x.flatten(1, 2)], 1) + self.get(f"{name}.modality", 1, self.width)

    def expert(self, block: str, kind: str, x: Tensor, mixed: Tensor) -> Tensor:
        name, width = f"{block}.{kind}", self.width
        layers = [
            self.of_linear(f"{block}.out", width, width),
            self.of_norm(f"{name}.norm"),
            self.of_linear(f"{name}.up", width, 4 * width),
            self.of_linear(f"{name}.down", 4 * width, width),
        ]
        return self.parts["after_attention"](x, mixed, [self.vector(f"{own}.scale", width) for own in (block, name)], layers)

    def transformer(
        self, parts: dict[str, Tensor], wanted: dict[str, Tensor], name: str = "backbone.transformer"
    ) -> dict[str, Tensor]:
        """The final states of each modality's `wanted` tokens, a mask of [windows, tokens]."""
        blocks = self.decoder if name == "decoder" else self.blocks
        lengths = [part.shape[1] for part in parts.values()]
        x = torch.cat(list(parts.values()), 1)
        for depth in range(blocks):
            block, last = f"{name}.blocks.{depth}", depth == blocks - 1
            qkv = self.of_linear(f"{block}.qkv", self.width, 3 * self.width)
            mixed = self.parts["attention"](x, self.heads, self.of_norm(f"{block}.norm"), qkv)
            states = []
            for modality, own, own_mixed in zip(parts, x.split(lengths, 1), mixed.split(lengths, 1), strict=True):
                if last:
                    own, own_mixed = own[wanted[modality]], own_mixed[wanted[modality]]
                expert = "joint" if len(parts) > 1 and depth >= blocks - self.joint else modality
                states.append(self.expert(block, expert, own, own_mixed))
            if not last:
                x = states[0] if len(states) == 1 else torch.cat(states, 1)
        return {modality: self.norm(f"{name}.norm", state) for modality, state in zip(parts, states, strict=True)}

    def summaries(self, parts: dict[str, Tensor]) -> dict[str, Tensor]:
        wanted = {modality: (torch.arange(part.shape[1]) == 0).expand(len(part), -1) for modality, part in parts.items()}
        return self.transformer(parts, wanted)

    def project(self, modality: str, summary: Tensor) -> Tensor:
        return F.normalize(self.linear(f"contrast.{modality}", summary - summary.mean(0), self.width))

    def logits(self, batch: dict[str, Patches]) -> Tensor:
        parts = {modality: self.tokens(modality, self.encode(modality, patches), patches) for modality, patches in batch.items()}
        return torch.stack([self.linear(f"{modality}_head", cls, 2) for modality, cls in self.summaries(parts).items()]).sum(0)

    def tokenizer_losses(self, modality: str, patches: Patches, codebook: int, features: Tensor | None) -> dict[str, Tensor]:
        tokens = self.tokens(modality, self.encode(modality, patches), patches)
        everything = {modality: torch.ones(tokens.shape[:2], dtype=torch.bool)}
        states = self.transformer({modality: tokens}, everything)[modality].view_as(tokens)[:, 1:]
        vectors = F.normalize(self.linear("to_code", states, self.code_width), dim=-1)
        codes = self.source("codebook.codes", codebook, self.code_width)
        chosen = codes[(vectors @ codes.T).argmax(-1)]
        quantised = self.linear("from_code", vectors + (chosen - vectors).detach(), self.width)
        tokens = self.tokens(modality, quantised.unflatten(1, patches.signal.shape[1:3]), patches, name="embeddings")
        states = self.transformer({modality: tokens}, everything, "decoder")[modality].view_as(tokens)
        signal = patches.signal.flatten(1, 2)
        losses = {
            "commitment_loss": F.mse_loss(vectors, chosen),
            "signal_loss": squared_error(self.linear("signal", states[:, 1:], signal.shape[-1]), signal),
        }
        if features is None:
            losses["spectrum_loss"] = F.mse_loss(self.linear("spectrum", states[:, 1:], 100), patches.views[0][1].flatten(1, 2))
        else:
            losses["features_loss"] = squared_error(self.linear("features", states[:, 0], 31), features)
        return losses

    def pretraining_losses(
        self,
        batch: dict[str, Patches],
        codes: dict[str, Tensor],
        codebooks: dict[str, int],
        masks: dict[str, Tensor],
        draws: Tensor,
    ) -> dict[str, Tensor]:
        """Masked modelling, and with both modalities contrast and matching too."""
        encoded = {modality: self.encode(modality, patches) for modality, patches in batch.items()}
        parts = {modality: self.tokens(modality, encoded[modality], batch[modality], masks[modality]) for modality in batch}
        states = self.transformer(parts, {modality: F.pad(masks[modality], (1, 0)) for modality in batch})
        losses = {
            f"{modality}_masked_loss": self.parts["code_loss"](
                states[modality],
                self.of_linear(f"{modality}_codes", self.width, codebooks[modality]),
                codes[modality][masks[modality]],
            )
            for modality in batch
        }
        if len(batch) == 1:
            return losses
        whole = {modality: self.tokens(modality, encoded[modality], batch[modality]) for modality in batch}
        eeg, eye = (self.project(modality, self.summaries({modality: whole[modality]})[modality]) for modality in batch)
        similarity = eeg @ eye.T / self.get("contrast.temperature", 1, 1)
        own = torch.arange(len(eeg))
        losses["contrast_loss"] = F.cross_entropy(similarity, own) + F.cross_entropy(similarity.T, own)
        pairs = {
            "eeg": whole["eeg"][torch.cat([own, own, hard_negatives(similarity.T, draws[1])])],
            "eye": whole["eye"][torch.cat([own, hard_negatives(similarity, draws[0]), own])],
        }
        both = self.summaries(pairs)
        agreement = self.project("eeg", both["eeg"]) * self.project("eye", both["eye"]) * self.width
        logits = self.linear("matching", torch.cat([both["eeg"], both["eye"], agreement], 1), 2)
        truth = (torch.arange(len(logits)) < len(own)).long()
        losses["matching_loss"] = F.cross_entropy(logits, truth, weight=torch.tensor([1.0, 2.0], dtype=logits.dtype))
        return losses
