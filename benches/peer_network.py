"""PyTorch with the weights that neurolake trained: `peer_network.py step|score|operations LAKE MODEL [MODE]`.

A mode is `eager` or `compiled`, a dash, and `f32` or `bf16`. Prints its seconds or operations per window.
Its batches are in memory, and for a step their spectra are ready too,
while neurolake's times include reading and preparing them.
"""

import ctypes
import json
import sys
import time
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


def in_mode(mode: str, stored: Stored, function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """`function` as that mode runs it. The first call, on `example`, makes the parameters."""
    function(*example)
    if mode.startswith("compiled"):
        stored.model.compile()

    def run(*arguments: Any) -> Any:
        with torch.autocast("cpu", torch.bfloat16, enabled=mode.endswith("bf16")):
            return function(*arguments)

    return run


def pretraining_loss(stored: Stored) -> Callable[[], Any]:
    batch = stored.batch(0)
    counts = {modality: patches.signal.shape[1] * patches.signal.shape[2] for modality, patches in batch.items()}
    codebooks = {modality: stored.weights[f"{modality}_codes.bias"].numel() for modality in batch}
    codes = {modality: torch.randint(codebooks[modality], (BATCH, count)) for modality, count in counts.items()}

    def loss() -> Any:
        masks = {modality: torch.rand(BATCH, count).argsort(1) < count // 2 for modality, count in counts.items()}
        return sum(stored.model.pretraining_losses(batch, codes, codebooks, masks, torch.rand(2, BATCH)).values())

    return loss


def operations(lake: Path, name: str) -> float:
    """Those of a step's matrix products."""
    loss = pretraining_loss(Stored(lake, name))
    with sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as counter:
        loss().backward()
    return counter.get_total_flops() / BATCH


def step(lake: Path, name: str, mode: str) -> float:
    stored = Stored(lake, name)
    return step_seconds(stored.model.parameters, in_mode(mode, stored, pretraining_loss(stored))) / BATCH


def score(lake: Path, name: str, mode: str) -> float:
    stored = Stored(lake, name)
    logits = in_mode(mode, stored, stored.model.logits, stored.batch(0))
    count = len(stored.signals["eeg"])
    with torch.no_grad():
        # The last batch is shorter, and is compiled apart.
        for first in [0, (count - 1) // BATCH * BATCH]:
            logits(stored.batch(first))

        start = time.perf_counter()
        found = torch.cat([logits(stored.batch(first)).float().softmax(1)[:, 1] for first in range(0, count, BATCH)])
        seconds = time.perf_counter() - start

    ours = table(lake, "predictions", model=name).sort_by([("recording_id", "ascending"), ("window_index", "ascending")])
    difference = np.abs(ours["probability"].to_numpy() - found.numpy()).max()
    if not difference <= (0.05 if mode.endswith("bf16") else 1e-4):
        sys.exit(f"the probabilities differ by {difference}")
    return seconds / count


def keep_freed_memory() -> None:
    """As neurolake's allocator does. glibc would hand large tensors back to the system, and fetch them again in each step."""
    trim_threshold, mmap_max = -1, -4
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(trim_threshold, 2**31 - 1)
        mallopt(mmap_max, 0)


if __name__ == "__main__":
    keep_freed_memory()
    measures: dict[str, Callable[..., float]] = {"step": step, "operations": operations, "score": score}
    print(measures[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:]))
