"""What a scoring pass with one new file costs as a lake grows.

The passes are many, so that the means include checkpoints and merges. Listing is timed as a pass that fails once it has
listed the source, because its `match` takes nothing.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from harness import NEUROLAKE, REPEATS, call, neurolake

PASSES = 40
LABELLED = 40
PIPELINE = r"""
lake: FOLDER/lake
sources:
  eeg: {root: FOLDER/eeg, match: '^(?:new \w+|(?<label>\w+)) (?<subject>S\d+) EC\.edf$'}
labels: {positive: MDD, negative: H}
arrivals: {settle: 0s}
stages:
  windows: {kind: windows, length: 2s}
  features: {kind: features, input: windows, compute: [band_power]}
  baseline: {kind: train, model: logistic, input: features}
  scores: {kind: score, models: [baseline]}
"""


@dataclass
class Cost:
    mean_bytes: float
    median_bytes: float
    seconds: float
    listing_seconds: float

    @property
    def beyond_listing(self) -> float:
        return self.seconds - self.listing_seconds


def make_recordings(folder: Path, count: int, first: int, labelled: bool) -> None:
    earlier = set(folder.glob("*.edf"))
    call(sys.executable, Path(__file__).with_name("make_edf.py"), folder, count, 4, 4, first)
    if not labelled:
        for path in set(folder.glob("*.edf")) - earlier:
            path.rename(path.with_name(f"new {path.name}"))


def sizes(lake: Path) -> dict[Path, int]:
    return {path: path.stat().st_size for path in lake.rglob("*") if path.is_file()}


def listing_seconds(folder: Path, source: str) -> float:
    pipeline = folder / "listing.yaml"
    pipeline.write_text(f"lake: {folder}/none\nsources: {{eeg: {{root: {folder / source}, match: '(?<subject>none)'}}}}")

    start = time.perf_counter()
    done = subprocess.run([NEUROLAKE, "plan", pipeline], capture_output=True, text=True)
    assert "takes none" in done.stderr or "is empty" in done.stderr, done.stderr
    return time.perf_counter() - start


def measure(folder: Path, recordings: int, labelled: bool) -> Cost:
    """`labelled` says whether those who arrive after the training have a label, and so metrics of their own."""
    pipeline = folder / "p.yaml"
    pipeline.write_text(PIPELINE.replace("FOLDER", str(folder)))
    make_recordings(folder / "eeg", LABELLED, 0, True)
    neurolake("run", pipeline)
    make_recordings(folder / "eeg", recordings - LABELLED, LABELLED, labelled)
    neurolake("score", pipeline)

    make_recordings(folder / "later", PASSES, recordings, labelled)
    written, seconds = [], []
    for path in sorted((folder / "later").iterdir()):
        before = sizes(folder / "lake")
        path.rename(folder / "eeg" / path.name)
        seconds.append(neurolake("score", pipeline).seconds)
        written.append(sum(size for path, size in sizes(folder / "lake").items() if path not in before))

    # The start of the process, which an empty folder shows, is no part of listing.
    listing = statistics.median(listing_seconds(folder, "eeg") - listing_seconds(folder, "later") for _ in range(REPEATS))
    return Cost(statistics.mean(written), statistics.median(written), statistics.median(seconds), max(listing, 0))


def compare_passes(counts: list[int], labelled: bool) -> None:
    print(f"arrivals {'with' if labelled else 'without'} a label")
    costs = []
    for count in counts:
        with tempfile.TemporaryDirectory() as folder:
            cost = measure(Path(folder), count, labelled)
        costs.append(cost)
        print(
            f"{count} recordings: {cost.mean_bytes / 1e3:.0f} kB a pass (median {cost.median_bytes / 1e3:.0f}), "
            f"{cost.seconds:.3f} s, of which listing {cost.listing_seconds:.3f} s",
            flush=True,
        )

    small, large = costs[0], costs[-1]
    print(f"{large.mean_bytes / small.mean_bytes:.2f} times the bytes")
    print(f"{large.beyond_listing / small.beyond_listing:.2f} times the time beyond listing")
