"""The windows and features of `pipeline.yaml` with MNE, SciPy and PyArrow, one process per core.

`peer_prepare.py run EDF_FOLDER OUT` prints its time without imports; `check OUT LAKE` compares the results.
It hashes nothing, keeps no catalog and does not wait for the disk.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
for name in ["OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"]:
    os.environ.pop(name, None)

import multiprocessing
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne.filter
import mne.io.edf
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from make_edf import ELECTRODES
from scipy import signal

BANDS = {"delta": (0.5, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 45)}


def prepare(path: Path, out: Path) -> None:
    raw = mne.io.read_raw_edf(path, include=[f"EEG {name}-LE" for name in ELECTRODES], preload=True, verbose="error")
    raw.filter(0.1, 70, verbose="error").notch_filter(50, verbose="error")
    write(signal.resample_poly(raw.get_data(units="uV").astype(np.float32), 25, 32, axis=1), path, out)


def write(x: Any, path: Path, out: Path) -> None:
    """The windows and features of a recording at 200 Hz."""
    count = x.shape[1] // 800
    windows = np.ascontiguousarray(x[:, : count * 800].reshape(len(x), count, 800).transpose(1, 0, 2))
    eeg = pa.ListArray.from_arrays(np.arange(count + 1, dtype=np.int32) * windows[0].size, windows.ravel())
    table = pa.table({"window_index": np.arange(count), "eeg": eeg})
    pq.write_table(table, out / f"{path.stem}.windows.parquet", compression="none", use_dictionary=False, write_statistics=False)
    hz, density = signal.welch(windows, 200, "hann", 400)
    columns = {"window_index": np.repeat(np.arange(count), len(x)), "channel": np.tile(ELECTRODES, count)}
    for band, (low, high) in BANDS.items():
        power = density[..., (hz >= low) & (hz < high)].sum(-1).ravel() * 0.5
        columns |= {f"power_{band}": power, f"de_{band}": 0.5 * np.log(2 * np.pi * np.e * power)}
    pq.write_table(pa.table(columns), out / f"{path.stem}.features.parquet")


def run(folder: Path, out: Path, prepare: Callable[[Path, Path], None] = prepare) -> None:
    out.mkdir()
    paths = sorted(folder.glob("*.edf"))
    # MNE imports parts of itself on first use; that is not counted either.
    prepare(paths[0], out)
    start = time.perf_counter()
    with multiprocessing.get_context("fork").Pool() as pool:
        pool.starmap(prepare, [(path, out) for path in paths], chunksize=1)
    print(time.perf_counter() - start)


def check(out: Path, lake: Path) -> None:
    from deltalake import DeltaTable

    for table, column in [("windows", "eeg"), ("features", "power_alpha"), ("features", "de_gamma")]:
        ours = DeltaTable(lake / table).to_pyarrow_table(filters=[("subject", "=", "H-1")]).sort_by("window_index")[column]
        theirs = pq.read_table(out / f"H S1 EC.{table}.parquet")[column]
        a, b = (np.stack(values.to_numpy()) for values in (ours, theirs))
        if np.abs(a - b).max() > 1e-3 * np.sqrt(np.mean(b**2)):
            sys.exit(f"{column} differs by {np.abs(a - b).max()}")


if __name__ == "__main__":
    (run if sys.argv[1] == "run" else check)(Path(sys.argv[2]), Path(sys.argv[3]))
