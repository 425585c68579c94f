"""DenseNet-121 against torchvision, and FTSM against dtaidistance's C code. Each peer also checks the results."""

from functools import partial
from pathlib import Path

from harness import Measured, clear, compare, helper, in_turn, neurolake


def speech(work: Path) -> None:
    data, lake, weights = work / "speech", work / "speech/lake", work / "densenet121.pth"
    helper("peer_speech.py", "weights", weights)
    neurolake("simulate", data, "--subjects", 12, "--minutes", 0.2)
    cases = [
        ("audio", "wav", "2s", "images", f"densenet, weights: {weights}", ["densenet", lake, weights]),
        ("eeg", "edf", "8s", "ranking", "ftsm", ["ftsm", lake]),
    ]

    def ours(stage: str) -> Measured:
        clear(lake / "images", lake / "ranking_distances", lake / "models")
        return neurolake("run", data / "bench.yaml", "--lake", lake, "--until", stage, "--prune")

    for source, extension, length, stage, kind, peer in cases:
        (data / "bench.yaml").write_text(f"""
sources: {{{source}: {{root: {data}, match: '(?<subject>sub-\\d+)_\\w+\\.{extension}$'}}}}
stages:
  windows: {{kind: windows, length: {length}}}
  {stage}: {{kind: {kind}, input: windows}}
""")
        clear(lake)
        ours("windows")
        measured = in_turn([partial(ours, stage), partial(helper, "peer_speech.py", *peer)])
        compare(f"{peer[0]}, {measured[1].output.splitlines()[0]}", *measured)
