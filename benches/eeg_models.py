"""A training step of MDDNet, EEGNet and ELPG-DTFS against PyTorch's, at the small size and at the papers' shapes."""

import math
from functools import partial
from pathlib import Path

from cohorts import PIPELINE, cohort, on
from harness import Measured, clear, compare, helper, in_turn, query

BANDS = "bands: {delta: [0.5, 4], theta: [4, 8], alpha: [8, 13], beta: [13, 30]}"
STAGES = f"""
  windows: {{kind: windows, length: 4s, stride: 2s}}
  slow: {{kind: windows, length: 4s, eeg: [resample: 128]}}
  graph: {{kind: features, input: windows, compute: [differential_entropy, mutual_information, correlation], {BANDS}}}
"""
# The name, the model and its settings, the batch size, and the batches in an epoch.
CAP_OF_19 = [
    ("MDDNet, small", "mddnet", "input: windows", 50, 20),
    ("MDDNet, paper", "mddnet", "input: windows, size: paper", 10, 1),
    ("EEGNet", "eegnet", "input: slow", 32, 15),
    ("ELPG-DTFS, small", "elpg_dtfs", "input: graph, hop: 1", 32, 20),
]
CAP_OF_128 = [
    ("ELPG-DTFS, paper, one sequence a step", "elpg_dtfs", "input: graph, size: paper", 1, 4),
    ("ELPG-DTFS, paper", "elpg_dtfs", "input: graph, size: paper, hop: 1", 8, 1),
]


def spiral(path: Path, names: list[str]) -> None:
    """Spreads electrodes evenly over the upper half of a sphere."""
    heights = [(at + 0.5) / len(names) for at in range(len(names))]
    places = [((1 - z * z) ** 0.5, 2.4 * at, z) for at, z in enumerate(heights)]
    path.write_text(
        "".join(f"{name} {r * math.cos(a)} {r * math.sin(a)} {z}\n" for name, (r, a, z) in zip(names, places, strict=True))
    )


def eeg_networks(work: Path) -> None:
    lake, pipeline, positions = work / "lake", work / "eeg.yaml", work / "net.sfp"
    spiral(positions, [f"X{at}" for at in range(128 - 19)])
    head = PIPELINE.read_text().split("stages:")[0].replace("    subject:", f"    positions: {positions}\n    subject:")
    head = head.replace("[0.8, 0.1, 0.1]", "[0.8, 0, 0.2]") + "stages:" + STAGES

    def ours(data: Path, batch: int) -> Measured:
        clear(lake / "models", lake / "training_log", lake / "_weights")
        measured = on("run", data, lake, "--until", "timed", pipeline=pipeline)
        rate = query(lake, "SELECT max(value) AS value FROM training_log WHERE measure = 'windows_per_second' AND epoch > 1")
        return Measured(batch / rate[0]["value"], measured.peak_mib, "")

    def peer(model: str, batch: int) -> Measured:
        measured = helper("peer_eeg.py", lake / query(lake, "SELECT weights FROM models")[0]["weights"], model, batch)
        return Measured(batch * measured.seconds, measured.peak_mib, "")

    for data, cases in [(cohort(work, 16, 180, 19), CAP_OF_19), (cohort(work, 6, 282, 128), CAP_OF_128)]:
        clear(lake)
        for name, model, settings, batch, batches in cases:
            training = f"training: {{epochs: 3, patience: 0, batch_size: {batch}, max_batches: {batches}}}"
            pipeline.write_text(head + f"  timed: {{kind: train, model: {model}, {settings}, {training}}}\n")
            compare(f"{name}, a step of {batch}", *in_turn([partial(ours, data, batch), partial(peer, model, batch)]))
