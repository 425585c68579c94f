"""PyTorch with the weights that neurolake trained: `peer_network.py step|matmul|score LAKE MODEL`.

Prints its seconds per window. Its batches are in memory, and for a step their spectra are ready too,
while neurolake's times include reading and preparing them.
"""

import json
import sys
import time
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from deltalake import DeltaTable
from safetensors import safe_open
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode
from torch_e2mo import E2Mo, Patches, eeg_patches, eye_patches
from torch_layers import step_seconds

BATCH = 32
RENAMED = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}


def table(lake: Path, name: str, **equal: str) -> Any:
    return DeltaTable(lake / name).to_pyarrow_table(filters=[(column, "=", value) for column, value in equal.items()] or None)


class Stored:
    def __init__(self, lake: Path, name: str) -> None:
        file = safe_open(lake / table(lake, "models", model=name)["weights"][0].as_py(), "pt")
        self.architecture = json.loads(file.metadata()["neurolake"])["architecture"]
        self.weights = {key: file.get_tensor(key) for key in file.keys()}
        self.model = E2Mo(self.architecture["size"], len(self.architecture["electrodes"]), lambda key, *_: self.weights[key])
        windows = table(lake, "windows").sort_by([("recording_id", "ascending"), ("window_index", "ascending")])
        names = [RENAMED.get(label, label).upper() for label in windows["eeg_channels"][0].as_py()]
        self.rows = torch.tensor([self.architecture["electrodes"].index(name) + 1 for name in names])
        self.signals = {
            modality: torch.tensor(np.stack(windows[modality].to_numpy())).unflatten(1, (channels, -1))
            for modality, channels in [("eeg", len(names)), ("eye", 4)]
            if modality in self.architecture["modalities"]
        }

    def batch(self, start: int) -> dict[str, Patches]:
        batch = {"eeg": eeg_patches(self.signals["eeg"][start : start + BATCH], self.rows)}
        if "eye" in self.signals:
            batch["eye"] = eye_patches(self.signals["eye"][start : start + BATCH], torch.tensor(self.architecture["eye_scale"]))
        return batch


def pretraining_loss(stored: Stored) -> Callable[[], Any]:
    batch = stored.batch(0)
    counts = {modality: patches.signal.shape[1] * patches.signal.shape[2] for modality, patches in batch.items()}
    codebooks = {modality: stored.weights[f"{modality}_codes.bias"].numel() for modality in batch}
    codes = {modality: torch.randint(codebooks[modality], (BATCH, count)) for modality, count in counts.items()}

    def loss() -> Any:
        masks = {modality: torch.rand(BATCH, count).argsort(1) < count // 2 for modality, count in counts.items()}
        return sum(stored.model.pretraining_losses(batch, codes, codebooks, masks, torch.rand(2, BATCH)).values())

    return loss


def matmul_seconds(lake: Path, name: str) -> float:
    """What a step's matrix products would take per window at the rate of one large product."""
    loss = pretraining_loss(Stored(lake, name))
    with sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as counter:
        loss().backward()
    square = torch.randn(2048, 2048)
    rate = 2 * len(square) ** 3 / min(timeit.repeat(lambda: square @ square, number=1, repeat=5))
    print(f"{counter.get_total_flops() / 1e9:.3g} GFLOP per step, {rate / 1e9:.0f} GFLOP/s in a large product")
    return counter.get_total_flops() / rate / BATCH


def step(lake: Path, name: str) -> float:
    stored = Stored(lake, name)
    return step_seconds(stored.model.parameters, pretraining_loss(stored)) / BATCH


def score(lake: Path, name: str) -> float:
    stored = Stored(lake, name)
    stored.model.logits(stored.batch(0))
    count = len(stored.signals["eeg"])
    with torch.inference_mode():
        start = time.perf_counter()
        found = torch.cat([stored.model.logits(stored.batch(first)).softmax(1)[:, 1] for first in range(0, count, BATCH)])
        seconds = time.perf_counter() - start
    ours = table(lake, "predictions", model=name).sort_by([("recording_id", "ascending"), ("window_index", "ascending")])
    if (difference := np.abs(ours["probability"].to_numpy() - found.numpy()).max()) > 1e-4:
        sys.exit(f"the probabilities differ by {difference}")
    return seconds / count


if __name__ == "__main__":
    print({"step": step, "matmul": matmul_seconds, "score": score}[sys.argv[1]](Path(sys.argv[2]), sys.argv[3]))
