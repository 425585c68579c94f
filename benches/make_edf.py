"""Writes a folder of noise EDF files at 256 Hz: `make_edf.py FOLDER FILES SECONDS CHANNELS [FIRST]`."""

import sys
from pathlib import Path

import numpy as np

ELECTRODES = "Fp1 F3 C3 P3 O1 F7 T3 T5 Fz Fp2 F4 C4 P4 O2 F8 T4 T6 Cz Pz".split()
RATE = 256


def header(seconds: int, channels: int) -> bytes:
    labels = [f"EEG {name}-LE" for name in (ELECTRODES + [f"X{at}" for at in range(channels)])[:channels]]
    fixed = [
        ("0", 8),
        ("X", 80),
        ("X", 80),
        ("01.01.8500.00.00", 16),
        (256 * (channels + 1), 8),
        ("", 44),
        (seconds, 8),
        (1, 8),
        (channels, 4),
    ]
    shared = [("", 80), ("uV", 8), (-3277, 8), (3277, 8), (-32768, 8), (32767, 8), ("", 80), (RATE, 8), ("", 32)]
    fields = fixed + [(label, 16) for label in labels] + [field for field in shared for _ in labels]
    return "".join(str(value).ljust(width) for value, width in fields).encode()


def main(folder: Path, files: int, seconds: int, channels: int, first: int = 0) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for index in range(first, first + files):
        random = np.random.default_rng(index)
        with (folder / f"{'H' if index % 2 else 'MDD'} S{index} EC.edf").open("wb") as file:
            file.write(header(seconds, channels))
            for start in range(0, seconds, 600):
                random.integers(-300, 300, (min(600, seconds - start), channels, RATE), dtype=np.int16).tofile(file)


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
