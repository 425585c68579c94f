"""The markers as the field's own tools compute them. Tests and benchmarks compare with these.

EEG is `[windows, channels, samples]` in microvolts, and each function names its values as the tables do.
"""

import librosa
import mne
import numpy as np
import parselmouth
from mne_connectivity import spectral_connectivity_epochs
from parselmouth.praat import call
from scipy import signal
from specparam import SpectralModel
from specparam.data.periodic import get_band_peak

Columns = dict[str, np.ndarray]
BANDS = {"delta": (0.5, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 45)}


def columns(rows: list[dict[str, float]]) -> Columns:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def spectra(eeg: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    hz, density = signal.welch(eeg, rate, "hann", round(2 * rate))
    return hz, density.mean(0, dtype=float)


def aperiodic(eeg: np.ndarray, rate: float) -> Columns:
    """With the alpha peak, which comes from the same fit."""
    hz, densities = spectra(eeg, rate)
    model = SpectralModel(peak_width_limits=(1, 12), max_n_peaks=6, min_peak_height=0.1, verbose=False)
    rows = []
    for density in densities:
        model.fit(hz, density, [2, 40])
        offset, exponent = model.get_params("aperiodic")
        row = dict(zip(["alpha_peak_hz", "alpha_peak_height", "alpha_peak_width_hz"], get_band_peak(model, (7, 14)), strict=True))
        row |= {"aperiodic_exponent": exponent, "aperiodic_offset": offset}
        row |= {"aperiodic_r_squared": model.get_metrics("gof"), "aperiodic_error": model.get_metrics("error")}

        fitted = model.data.freqs
        above = 10**model.data.power_spectrum - 10**offset / fitted**exponent
        row |= {f"periodic_{band}": hz[1] * above[(fitted >= low) & (fitted < high)].sum() for band, (low, high) in BANDS.items()}
        rows.append(row)
    return columns(rows)


def asymmetry(eeg: np.ndarray, rate: float, right: list[int], left: list[int]) -> Columns:
    hz, density = spectra(eeg, rate)
    levels = {band: np.log(density[:, (hz >= low) & (hz < high)].sum(1)) for band, (low, high) in BANDS.items()}
    return {f"asymmetry_{band}": level[right] - level[left] for band, level in levels.items()}


def complexity(eeg: np.ndarray) -> Columns:
    # Importing it compiles it, which the other families should not wait for.
    import antropy

    rows = np.ascontiguousarray(eeg, float).reshape(-1, eeg.shape[-1])
    values = {
        "higuchi_dimension": [antropy.higuchi_fd(row) for row in rows],
        "lempel_ziv": [antropy.lziv_complexity(row, normalize=True) for row in rows > np.median(rows, 1, keepdims=True)],
        "sample_entropy": [antropy.sample_entropy(row) for row in rows],
        "permutation_entropy": antropy.perm_entropy(rows, normalize=True),
        "dfa_exponent": [antropy.detrended_fluctuation(row) for row in rows],
    }
    return {name: np.reshape(own, eeg.shape[:2]).mean(0) for name, own in values.items()}


def connectivity(eeg: np.ndarray, rate: float) -> Columns:
    """Each channel with each later one, and for each such pair the bands."""
    low, high = np.array(list(BANDS.values()), float).T
    pairs = np.triu_indices(eeg.shape[1], 1)
    # Its bands have their upper edge, and ours do not.
    found = spectral_connectivity_epochs(
        eeg.astype(float),
        method=["coh", "plv", "wpli"],
        indices=pairs,
        sfreq=rate,
        mode="fourier",
        fmin=tuple(low - 1e-6),
        fmax=tuple(high - 1e-6),
        faverage=True,
        verbose="error",
    )
    return {name: own.get_data().ravel() for name, own in zip(["coherence", "plv", "wpli"], found, strict=True)}


def erp(eeg: np.ndarray, rate: float, start_s: float, interval_s: tuple[float, float]) -> Columns:
    info = mne.create_info(eeg.shape[1], rate, "eeg")
    wave = mne.EpochsArray(eeg, info, tmin=start_s, verbose="error").average().crop(*interval_s)
    peaks = np.abs(wave.data).argmax(1)
    return {"mean_uv": wave.data.mean(1), "peak_uv": wave.data[range(len(peaks)), peaks], "latency_s": wave.times[peaks]}


def fixations(gaze: np.ndarray, rate: float) -> list[tuple[int, int]]:
    """Runs of 60 ms below 40 degrees a second: simpler than our detector, to time it against."""
    still = np.hypot(*np.gradient(gaze, axis=1)) * rate < 40
    edges = np.flatnonzero(np.diff(np.r_[0, still, 0])).reshape(-1, 2)
    return [(start, end) for start, end in edges if end - start >= 0.06 * rate]


def dwell(
    gaze: np.ndarray, spans: list[tuple[int, int]], rate: float, areas: dict[str, tuple[tuple[float, float], tuple[float, float]]]
) -> dict[str, float]:
    """`gaze` is `[2, samples]`, and `spans` are the samples of each fixation."""
    if not spans:
        return {}
    x, y = np.array([gaze[:, start:end].mean(1) for start, end in spans]).T
    onsets, ends = np.array(spans).T / rate

    values = {}
    for name, ((left, right), (top, bottom)) in areas.items():
        inside = (left <= x) & (x < right) & (top <= y) & (y < bottom)
        values[f"dwell_{name}_s"] = (ends - onsets)[inside].sum()
        values[f"dwell_{name}_share"] = (ends - onsets)[inside].sum() / (ends - onsets).sum()
        values[f"dwell_{name}_first_s"] = onsets[inside][0] if inside.any() else np.nan
        values[f"dwell_{name}_entries"] = (np.diff(np.r_[0, inside]) == 1).sum()
    return values


def voice_quality(sounds: list[np.ndarray], rate: float) -> Columns:
    rows = []
    for samples in sounds:
        sound = parselmouth.Sound(samples.astype(float), rate)
        pitch = sound.to_pitch_ac()
        pulses = call([sound, pitch], "To PointProcess (cc)")
        # The voice report's mean, without its rounding.
        periodic = pitch.selected_array["strength"][pitch.selected_array["frequency"] > 0]
        rows.append(
            {
                "jitter": call(pulses, "Get jitter (local)", 0, 0, 0.0001, 0.02, 1.3),
                "shimmer": call([sound, pulses], "Get shimmer (local)", 0, 0, 0.0001, 0.02, 1.3, 1.6),
                "hnr_db": np.mean(10 * np.log10(periodic / (1 - periodic))) if len(periodic) else np.nan,
            }
        )
    return columns(rows)


def mfcc(sounds: list[np.ndarray], rate: float) -> Columns:
    length, hop = int(0.025 * rate / 2) * 2, round(0.01 * rate)
    rows = []
    for samples in sounds:
        frames = librosa.feature.mfcc(y=samples, sr=rate, n_mfcc=13, n_mels=40, n_fft=length, hop_length=hop)
        rows.append(
            {f"mfcc_{at}_{end}": of(own) for at, own in enumerate(frames) for end, of in [("mean", np.mean), ("sd", np.std)]}
        )
    return columns(rows)
