"""Layers in PyTorch whose parameters carry neurolake's names."""

import statistics
import time
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

# Gives a parameter in neurolake's layout, from its name, rows and columns.
Source = Callable[[str, int, int], Tensor]


class Network:
    """Parameters are made when first used. A `weight` is kept transposed, as PyTorch's layers want it."""

    def __init__(self, source: Source) -> None:
        self.source, self.parameters = source, dict[str, Tensor]()

    def get(self, name: str, rows: int, columns: int) -> Tensor:
        if name not in self.parameters:
            value = self.source(name, rows, columns)
            self.parameters[name] = (value.T if name.endswith(".weight") else value).contiguous().clone().requires_grad_()
        return self.parameters[name]

    def linear(self, name: str, x: Tensor, outputs: int) -> Tensor:
        return F.linear(x, self.get(f"{name}.weight", x.shape[-1], outputs), self.get(f"{name}.bias", 1, outputs).flatten())

    def norm(self, name: str, x: Tensor) -> Tensor:
        gain, bias = (self.get(f"{name}.{part}", 1, x.shape[-1]).flatten() for part in ["gain", "bias"])
        return F.layer_norm(x, x.shape[-1:], gain, bias)

    def block(self, name: str, x: Tensor, hidden: int, heads: int, act: Callable[[Tensor], Tensor], dropout: float) -> Tensor:
        width = x.shape[-1]
        qkv = self.linear(f"{name}.qkv", self.norm(f"{name}.attention_norm", x), 3 * width)
        mixed = F.scaled_dot_product_attention(*qkv.unflatten(2, (3, heads, -1)).permute(2, 0, 3, 1, 4))
        x = x + F.dropout(self.linear(f"{name}.out", mixed.transpose(1, 2).flatten(2), width), dropout)
        up = act(self.linear(f"{name}.up", self.norm(f"{name}.norm", x), hidden))
        return x + F.dropout(self.linear(f"{name}.down", up, width), dropout)


def reverse_gradient(x: Tensor, strength: float) -> Tensor:
    x = x.clone()
    x.register_hook(lambda gradient: -strength * gradient)
    return x


def step_seconds(named: dict[str, Tensor], loss: Callable[[], Tensor], after: Callable[[], None] = lambda: None) -> float:
    """The median time of forward, backward, clipping and AdamW, after a warm-up."""
    loss().backward()
    parameters = list(named.values())
    optimiser, times = torch.optim.AdamW(parameters, 1e-4, fused=True), list[float]()
    while len(times) < 3 or sum(times) < 1.5:
        start = time.perf_counter()
        optimiser.zero_grad()
        loss().backward()
        torch.nn.utils.clip_grad_norm_(parameters, 3.0, foreach=True)
        optimiser.step()
        after()
        times.append(time.perf_counter() - start)
    return statistics.median_low(times)
