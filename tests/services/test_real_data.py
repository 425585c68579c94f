"""Real recordings, against MNE, SciPy, scikit-learn and a human coder. `pytest -s` prints the figures."""

import json

import mne
import numpy as np
import pytest
from conftest import ROOT, largest_difference
from deltalake import DeltaTable
from scipy import io, signal
from sklearn import metrics

# The saccade detector's thresholds were chosen on these people's trials.
TUNING_PEOPLE = {"TH34", "TL20", "UH21", "UH29", "UL23", "UL39"}


def test_windows_powers_and_metrics_of_the_mumtaz_cohort(neurolake, real_data):
    text = (ROOT / "pipelines/mumtaz.yaml").read_text().split("  tokenizer:")[0] + "  scores: {kind: score, models: [baseline]}"
    (neurolake.folder / "p.yaml").write_text(text)
    neurolake("run", "p.yaml", "--lake", "lake", "--set", f"data={real_data / 'mumtaz'}")
    windows, features = (DeltaTable(neurolake.folder / "lake" / name).to_pyarrow_table() for name in ["windows", "features"])
    worst_signal = worst_power = 0
    for recording in neurolake.sql("lake", "SELECT recording_id, path FROM recordings WHERE status = 'ok'"):
        own, powers = (
            table.filter(np.array(table["recording_id"]) == recording["recording_id"]) for table in (windows, features)
        )
        raw = mne.io.read_raw_edf(real_data / "mumtaz" / recording["path"], preload=True, verbose="error")
        raw.pick([f"EEG {name}-LE" for name in own["eeg_channels"][0].as_py()]).filter(0.1, 70, verbose="error")
        x = signal.resample_poly(raw.notch_filter(50, verbose="error").get_data(units="uV"), 200, 256, axis=1)
        expected = x.reshape(19, 45, 800).transpose(1, 0, 2)
        found = np.stack(own["eeg"].to_numpy()).reshape(45, 19, 800)
        channel_rms = np.sqrt((x**2).mean(1, keepdims=True))
        worst_signal = max(worst_signal, largest_difference(found, expected, channel_rms))
        hz, density = signal.welch(expected, 200, "hann", 400)
        for band, low, high in [("delta", 0.5, 4), ("theta", 4, 8), ("alpha", 8, 13), ("beta", 13, 30), ("gamma", 30, 45)]:
            power = 0.5 * density[..., (hz >= low) & (hz < high)].sum(-1).ravel()
            worst_power = max(worst_power, largest_difference(powers[f"power_{band}"].to_numpy(), power, power))
    print(f"worst sample {worst_signal:.1e} of RMS, worst band power {worst_power:.1e}")
    assert worst_signal < 1e-3 and worst_power < 1e-3

    for level, source in [("window", "predictions JOIN subjects USING (subject)"), ("subject", "subject_predictions")]:
        labels, scores = np.array(
            [list(row.values()) for row in neurolake.sql("lake", f"SELECT label, probability FROM {source}")]
        ).T
        expected = {
            "auroc": metrics.roc_auc_score(labels, scores),
            "auc_pr": metrics.average_precision_score(labels, scores),
            "specificity": metrics.recall_score(1 - labels, scores < 0.5),
            "brier": metrics.brier_score_loss(labels, scores),
        } | {
            name: getattr(metrics, f"{name}_score")(labels, scores >= 0.5)
            for name in ["balanced_accuracy", "accuracy", "precision", "recall", "f1"]
        }
        rows = neurolake.sql("lake", f"SELECT metric, value FROM metrics WHERE level = '{level}' AND task IS NULL")
        assert {row["metric"]: row["value"] for row in rows if row["metric"] != "auroc_within_folds"} == pytest.approx(
            expected, abs=1e-9
        )


def test_edf_and_bdf_files_agree_with_mne(neurolake, real_data):
    compared = 0
    for path in sorted((real_data / "formats").glob("[eb]df/*")):
        channels = json.loads(neurolake("inspect", path, "--json"))["channels"]
        for channel in channels:
            if channel["unit"] != "µV" or channel["name"] in ["Status", "DIG DTRIG"] or "F1-Ref" in channel["name"]:
                continue
            # Read alone, a signal keeps its own rate in MNE too.
            x = mne.io.read_raw(path, include=[channel["name"]], verbose="error").get_data()[0] * 1e6
            assert (channel["samples"], channel["mean"], channel["sd"]) == pytest.approx(
                (len(x), x.mean(), x.std()), rel=1e-4, abs=1e-3
            )
            compared += 1
    assert compared > 250


def test_saccades_agree_with_a_human_coder(neurolake, real_data):
    trials = {}
    for path in (real_data / "eye/andersson").glob("*.mat"):
        name, samples = path.stem, io.loadmat(path, simplify_cells=True)["ETdata"]["pos"]
        # Two trials state 500 Hz and are stamped at 200 Hz, and some have no stamps.
        step = np.median(np.diff(samples[:, 0]))
        rate = round(1e6 / step) if step > 0 else 500
        trials[name] = rate, samples[:, 5]
        lost = (samples[:, 3:5] == 0).all(1, keepdims=True)
        table = np.c_[np.arange(len(samples)) / rate, np.where(lost, np.nan, samples[:, [1, 3, 4]])]
        np.savetxt(neurolake.folder / f"{name}.csv", table, "%.4f", ",", header="t,pupil,x,y", comments="")
    found = {}
    for name, (rate, labels) in trials.items():
        (neurolake.folder / "p.yaml").write_text(f"""
sources:
  eye:
    root: .
    match: '^(?<subject>{name})\\.csv$'
    columns: {{time: t, pupil_left: pupil, gaze_x: x, gaze_y: y, gaze_unit: px}}
    screen: {{size_px: [1024, 768], size_mm: [380, 300], distance_mm: 670}}
stages:
  windows: {{kind: windows, length: {len(labels) / rate}s}}
  moves: {{kind: eye_events, input: windows}}
""")
        neurolake("run", "p.yaml", "--lake", "lake")
        detected = np.zeros(len(labels), bool)
        for row in neurolake.sql("lake", "SELECT onset_s, duration_s FROM moves WHERE event = 'saccade'"):
            detected[round(row["onset_s"] * rate) : round((row["onset_s"] + row["duration_s"]) * rate)] = True
        found[name] = np.array([labels == 2, detected])[:, np.isin(labels, [1, 2])]
    assert len(found) == 14
    for part, names in [("all", list(found)), ("held-out", [name for name in found if name[:4] not in TUNING_PEOPLE])]:
        kappa = metrics.cohen_kappa_score(*np.hstack([found[name] for name in names]))
        print(f"kappa on {part} trials ({len(names)}): {kappa:.3f}")
        assert kappa >= 0.85
