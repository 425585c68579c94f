"""The markers against specparam, antropy, mne-connectivity, MNE, Praat, librosa and NumPy.

Both sides start from the stored windows. MARKER_FILES sets the size of the cohort.
"""

import os
from functools import partial
from pathlib import Path

from cohorts import cohort
from harness import Measured, clear, compare, growth, helper, in_turn, neurolake, query

FILES = int(os.environ.get("MARKER_FILES", "20"))
RESTING = "[alpha_peak, aperiodic, asymmetry, complexity, connectivity]"
EEG = r"eeg: {root: DATA, match: '(?<subject>\w+ S\d+) EC\.edf$'}"
SIMULATED = r"{root: DATA, match: '(?<subject>sub-\d+)_\w+\.EXTENSION$'}"
AREAS = "areas: {left: {x: [-30, 0], y: [-30, 30], unit: deg}, right: {x: [0, 30], y: [-30, 30], unit: deg}}"


def computed(work: Path, source: str, windows: str, features: str) -> Measured:
    """Runs the stage anew on windows that are stored already, and returns the stage's own time."""
    pipeline, lake = work / "markers.yaml", work / "lake"
    pipeline.write_text(f"""
sources: {{{source}}}
arrivals: {{settle: 0s}}
stages:
  windows: {{kind: windows, {windows}}}
  markers: {{kind: features, input: windows, over: recording, min_windows: 2, {features}}}
""")
    if not lake.exists():
        neurolake("run", pipeline, "--lake", lake, "--until", "windows")
    clear(lake / "markers", lake / "markers_connectivity")

    measured = neurolake("run", pipeline, "--lake", lake, "--prune")
    (row,) = query(lake, "SELECT duration_s FROM runs WHERE stage = 'markers' ORDER BY started_at DESC LIMIT 1")
    return Measured(row["duration_s"], measured.peak_mib, "")


def against_peers(work: Path, source: str, windows: str, cases: dict[str, str]) -> None:
    clear(work / "lake")
    for name, features in cases.items():
        sides = [partial(computed, work, source, windows, features), partial(helper, "peer_markers.py", name, work / "lake")]
        compare(f"markers, {name}", *in_turn(sides))


def markers(work: Path) -> None:
    def eeg(files: int) -> str:
        return EEG.replace("DATA", str(cohort(work, files, channels=19)))

    windows = "length: 4s, eeg: [{bandpass: [0.5, 70]}, {resample: 200}]"
    cases = {"resting": f"compute: {RESTING}", "aperiodic": "compute: [alpha_peak, aperiodic]"}
    cases |= {name: f"compute: [{name}]" for name in ["asymmetry", "complexity", "connectivity"]}
    against_peers(work, eeg(FILES), windows, cases)

    def resting(files: int) -> Measured:
        clear(work / "lake")
        return computed(work, eeg(files), windows, cases["resting"])

    growth(f"markers, {FILES} to {10 * FILES} recordings", resting(FILES), resting(10 * FILES))

    data = work / "simulated-markers"
    neurolake("simulate", data, "--subjects", FILES, "--minutes", 3)

    def simulated(modality: str, extension: str) -> str:
        return f"{modality}: " + SIMULATED.replace("DATA", str(data)).replace("EXTENSION", extension)

    erp = "compute: [erp], intervals: {p300: {from: 300ms, to: 500ms}}"
    against_peers(work, simulated("eeg", "edf"), "around: {events: '.', from: -200ms, to: 800ms}", {"erp": erp})
    against_peers(work, simulated("eye", "tsv"), "length: 4s", {"dwell": f"compute: [dwell], {AREAS}"})
    against_peers(
        work, simulated("audio", "wav"), "length: 4s", {name: f"compute: [{name}]" for name in ["voice_quality", "mfcc"]}
    )
