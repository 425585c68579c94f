"""`peer_markers.py FAMILY LAKE`: one family of each recording's stored windows, one process per core.

It prints its time, which leaves out imports and Numba's compiling. It writes no table.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import multiprocessing
import sys
import time
from functools import partial
from pathlib import Path

import marker_tools as tools
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

AREAS = {"left": ((-30.0, 0.0), (-30.0, 30.0)), "right": ((0.0, 30.0), (-30.0, 30.0))}
# In the order of make_edf.py.
RIGHT, LEFT = list(range(9, 17)), list(range(8))


def measure(family: str, windows: pa.Table) -> None:
    modality = {"dwell": "eye", "voice_quality": "audio", "mfcc": "audio"}.get(family, "eeg")
    rate = windows[f"{modality}_rate_hz"][0].as_py()
    samples = round(windows["duration_s"][0].as_py() * rate)
    signals = windows[modality].combine_chunks().flatten().to_numpy().reshape(len(windows), -1, samples)

    if family in ("aperiodic", "resting"):
        tools.aperiodic(signals, rate)
    if family in ("asymmetry", "resting"):
        tools.asymmetry(signals, rate, RIGHT, LEFT)
    if family in ("complexity", "resting"):
        tools.complexity(signals)
    if family in ("connectivity", "resting"):
        tools.connectivity(signals, rate)
    if family == "erp":
        events = windows["event"].to_numpy()
        for event in np.unique(events):
            tools.erp(signals[events == event], rate, -0.2, (0.3, 0.5))
    if family == "dwell":
        for eye in signals:
            tools.dwell(eye[2:], tools.fixations(eye[2:], rate), rate, AREAS)
    if modality == "audio":
        getattr(tools, family)(list(signals[:, 0]), rate)


def recordings(path: Path) -> list[pa.Table]:
    table = pq.read_table(path, use_threads=False)
    ids = table["recording_id"].to_numpy()
    _, starts, counts = np.unique(ids, return_index=True, return_counts=True)
    return [table.slice(start, count) for start, count in zip(starts, counts, strict=True)]


def measure_file(family: str, path: Path) -> None:
    for windows in recordings(path):
        measure(family, windows)


if __name__ == "__main__":
    paths = sorted(Path(sys.argv[2], "windows").glob("*.parquet"))
    measure(sys.argv[1], recordings(paths[0])[0].slice(0, 5))
    with multiprocessing.get_context("fork").Pool() as pool:
        start = time.perf_counter()
        pool.map(partial(measure_file, sys.argv[1]), paths, chunksize=1)
        print(time.perf_counter() - start)
