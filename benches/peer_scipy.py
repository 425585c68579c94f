"""The windows and features of `pipeline.yaml` with SciPy at its fastest: `peer_scipy.py EDF_FOLDER OUT`.

It works in 32 bits, applies both filters as one that is designed once, and reads the generated EDF files itself.
As `peer_prepare.py`, it prints its time without imports, hashes nothing, keeps no catalog and does not wait for the disk.
"""

import sys
from functools import cache
from pathlib import Path
from typing import Any

# It limits the threads of the numerical libraries, so it comes before them.
from peer_prepare import run, write  # isort: skip

import mne.filter
import numpy as np
from make_edf import ELECTRODES, RATE
from scipy import fft, signal


@cache
def taps() -> Any:
    """MNE's band-pass and notch in a row."""
    band = mne.filter.create_filter(None, RATE, 0.1, 70, verbose="error")
    notch = mne.filter.create_filter(None, RATE, 50.625, 49.375, l_trans_bandwidth=0.5, h_trans_bandwidth=0.5, verbose="error")
    return np.convolve(band, notch)


@cache
def response(size: int) -> Any:
    return fft.rfft(taps(), size).astype(np.complex64)


def read(path: Path) -> Any:
    """Microvolts, from a file whose signals all have one rate and one scale."""
    content = path.read_bytes()
    count = int(content[252:256])
    low, high, digital_low, digital_high = (float(content[256 + count * at :][:8]) for at in (104, 112, 120, 128))
    gain = (high - low) / (digital_high - digital_low)

    records = np.frombuffer(content, np.int16, offset=256 * (count + 1)).reshape(-1, count, RATE)
    x = records[:, : len(ELECTRODES)].transpose(1, 0, 2).astype(np.float32, order="C").reshape(len(ELECTRODES), -1)
    x *= np.float32(gain)
    x += np.float32(low - digital_low * gain)
    return x


def prepare(path: Path, out: Path) -> None:
    reach = len(taps()) // 2
    padded = np.pad(read(path), ((0, 0), (reach, reach)), "reflect", reflect_type="odd")
    size = fft.next_fast_len(padded.shape[1], real=True)
    spectrum = fft.rfft(padded, size)
    spectrum *= response(size)

    filtered = fft.irfft(spectrum, size, overwrite_x=True)[:, 2 * reach : padded.shape[1]]
    write(signal.resample_poly(filtered, 25, 32, axis=1), path, out)


if __name__ == "__main__":
    run(Path(sys.argv[1]), Path(sys.argv[2]), prepare)
