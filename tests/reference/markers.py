"""Writes markers.safetensors: generated signals, and what the field's tools make of them."""

import json
import sys
from pathlib import Path

import numpy as np
from safetensors.numpy import save_file
from scipy import signal, stats

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parents[1] / "benches"))
import marker_tools as tools  # noqa: E402


def eeg(random):
    """Six windows of 4 s at 100 Hz of F3, F4 and Cz: a power law, with alpha that reaches F4 late and stronger."""
    hz = np.fft.rfftfreq(2400, 0.01)
    noise = np.fft.rfft(random.normal(size=(4, 2400)))
    alpha = 20 * noise[3] * np.exp(-((hz - 10.3) ** 2) / 2)
    spectra = 30 * noise[:3] / np.maximum(hz, 0.5) ** 0.75 + np.array([alpha, 1.5j * alpha, 0.5 * alpha])
    return np.fft.irfft(spectra).reshape(3, 6, 400).transpose(1, 0, 2).astype(np.float32)


def voice(random):
    """A second at 8 kHz of uneven pulses through a resonance, with a pause."""
    times = np.cumsum(random.normal(1 / 130, 0.00006, 135))
    since = np.maximum(np.arange(8000)[:, None] / 8000 - times[(times < 0.45) | (times > 0.6)], 0)
    rings = np.exp(-500 * since) * np.sin(2 * np.pi * 500 * since)
    sound = signal.lfilter([0.1], [1, -0.5], rings @ random.normal(1, 0.06, rings.shape[1]))
    return (sound + random.normal(0, 0.002, 8000)).astype(np.float32)


def welch(n_a, mean_a, variance_a, n_b, mean_b, variance_b):
    test = stats.ttest_ind_from_stats(mean_a, variance_a**0.5, n_a, mean_b, variance_b**0.5, n_b, equal_var=False)
    return [n_a, mean_a, variance_a, n_b, mean_b, variance_b, test.pvalue]


if __name__ == "__main__":
    random = np.random.default_rng(0)
    windows, sound = eeg(random), voice(random)
    values = {"eeg": windows, "voice": sound}
    values |= tools.aperiodic(windows, 100) | tools.asymmetry(windows, 100, [1], [0]) | tools.complexity(windows)
    values |= tools.connectivity(windows, 100) | tools.voice_quality([sound], 8000) | tools.mfcc([sound], 8000)
    cases = [(3, 0, 1, 3, 9, 50), (25, 1, 2, 29, 1.5, 1), (12, 5, 1, 40, 1, 2), (3000, 0, 1, 2000, 0.125, 1)]
    values["welch"] = [welch(*case) for case in cases]

    arrays = {name: np.ascontiguousarray(value, dtype=np.float32) for name, value in values.items()}
    save_file(arrays, HERE / "markers.safetensors", metadata={"neurolake": json.dumps({"format_version": 1})})
