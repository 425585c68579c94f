"""The markers of real recordings, against the tools that define them. `pytest -s` prints the differences.

NEUROLAKE_TEST_MARKERS sets how many recordings of each cohort are compared.
"""

import os
import sys

import mne
import numpy as np
import pytest
from conftest import ROOT, largest_difference
from deltalake import DeltaTable
from scipy import io

sys.path.insert(0, str(ROOT / "benches"))
import marker_tools as tools  # noqa: E402

RECORDINGS = int(os.environ.get("NEUROLAKE_TEST_MARKERS", "4"))


def spread(paths, count):
    paths = sorted(paths)
    return paths[:: max(1, len(paths) // count)][:count]


def link(neurolake, paths):
    (neurolake.folder / "data").mkdir()
    for path in paths:
        (neurolake.folder / "data" / path.name).symlink_to(path)


def run(neurolake, text):
    (neurolake.folder / "p.yaml").write_text(text + "\narrivals: {settle: 0s}\n")
    neurolake("run", "p.yaml", "--lake", "lake", "--set", "data=data")


def by_recording(neurolake, *tables):
    whole = [DeltaTable(neurolake.folder / "lake" / name).to_pyarrow_table() for name in tables]
    for recording in np.unique(whole[0]["recording_id"].to_numpy()):
        yield [table.filter(table["recording_id"].to_numpy() == recording) for table in whole]


class Differences(dict):
    def add(self, table, expected):
        """A value must be null exactly where the reference has none."""
        for name, theirs in expected.items():
            ours, theirs = table[name].to_numpy(), np.atleast_1d(theirs)
            assert (np.isnan(ours) == np.isnan(theirs)).all(), name
            self.setdefault(name, []).extend(np.abs(ours - theirs)[~np.isnan(theirs)])

    def check(self, prefix, largest, typical=None):
        errors = np.concatenate([own for name, own in self.items() if name.startswith(prefix)])
        median, most, worst = np.quantile(errors, [0.5, 0.95, 1])
        print(f"{prefix}: {len(errors)} values; median {median:.1e}, 95 % within {most:.1e}, all within {worst:.1e}")
        assert worst <= largest and median <= (typical or largest)


def test_resting_markers_agree_with_specparam_antropy_and_mne_connectivity(neurolake, real_data):
    link(neurolake, spread((real_data / "mumtaz").glob("*.edf"), RECORDINGS))
    text = (ROOT / "pipelines/markers.yaml").read_text().split("  # Do the markers predict")[0]
    run(neurolake, text.replace("folds: 5", "folds: 2"))

    found = Differences()
    for windows, markers, links in by_recording(neurolake, "windows", "markers", "markers_connectivity"):
        eeg = np.stack(windows["eeg"].to_numpy()).reshape(-1, 19, 800)
        right = list(range(9, 17))
        found.add(markers, tools.aperiodic(eeg, 200) | tools.complexity(eeg))
        found.add(markers.take(right), tools.asymmetry(eeg, 200, right, list(range(8))))
        found.add(links, tools.connectivity(eeg, 200))

    # Peaks are fitted by another optimiser, which now and then ends in another minimum.
    found.check("alpha_peak_hz", 0.5, 0.002)
    found.check("aperiodic_exponent", 0.1, 0.001)
    found.check("aperiodic_offset", 0.1, 0.001)
    found.check("periodic_", 5, 0.01)
    found.check("asymmetry_", 1e-4)
    found.check(("higuchi", "lempel", "sample", "permutation", "dfa"), 1e-5)
    found.check(("coherence", "plv", "wpli"), 1e-3)

    asked = neurolake.numbers("lake", "SELECT sum(recordings * mean) FROM frontal_asymmetry WHERE channel = 'F4'")
    assert asked == pytest.approx(neurolake.numbers("lake", "SELECT sum(asymmetry_alpha) FROM markers WHERE channel = 'F4'"))


def test_event_related_potentials_agree_with_mne(neurolake, real_data):
    """Real resting EEG, with events put into it: none of the cohorts has a task's own."""
    raw = mne.io.read_raw_edf(min((real_data / "mumtaz").glob("*.edf")), preload=True, verbose="error")
    raw.pick(range(19)).crop(0, 60, include_tmax=False)
    onsets = np.r_[0.1, np.sort(np.random.default_rng(0).uniform(1, 58, 60)).round(3), 59.5]
    raw.set_annotations(mne.Annotations(onsets, 0, np.resize(["target", "standard", "standard"], len(onsets))))
    (neurolake.folder / "data").mkdir()
    raw.export(neurolake.folder / "data/a.edf", verbose="error")
    run(
        neurolake,
        """
vars: {data: null}
sources: {eeg: {root: data, match: '(?<subject>a)'}}
stages:
  trials: {kind: windows, around: {events: 'target|standard', from: -200ms, to: 800ms}, eeg: [{baseline: [null, 0s]}]}
  erps: {kind: features, input: trials, over: recording, compute: [erp], intervals: {p3: {from: 250ms, to: 500ms}}}
""",
    )

    raw = mne.io.read_raw_edf(neurolake.folder / "data/a.edf", preload=True, verbose="error")
    events, names = mne.events_from_annotations(raw, verbose="error")
    # MNE's baseline would have the event's own sample.
    epochs = mne.Epochs(raw, events, names, -0.2, 0.8, (None, -1 / 256), preload=True, verbose="error")
    ((erps,),) = by_recording(neurolake, "erps")

    found = Differences()
    for event in names:
        own, wave = erps.filter(erps["event"].to_numpy() == event), epochs[event].average()
        assert own["windows"].to_pylist() == [wave.nave] * 19
        assert largest_difference(np.stack(own["erp_wave"].to_numpy()), 1e6 * wave.data[:, :256]) < 1e-3

        peaks = [wave.copy().pick([at]).get_peak(tmin=0.25, tmax=0.5, return_amplitude=True) for at in range(19)]
        found.add(own, {"erp_p3_latency_s": [peak[1] for peak in peaks], "erp_p3_peak_uv": [1e6 * peak[2] for peak in peaks]})
        found.add(own, {"erp_p3_mean_uv": 1e6 * wave.crop(0.25, 0.5).data.mean(1)})
    found.check(("erp_p3_mean", "erp_p3_peak"), 1e-3)
    found.check("erp_p3_latency", 1e-6)


def test_voices_agree_with_praat_and_librosa(neurolake, real_data):
    link(neurolake, spread((real_data / "librispeech").glob("*.flac"), 4 * RECORDINGS))
    run(
        neurolake,
        """
vars: {data: null}
sources: {audio: {root: data, match: '(?<subject>.+)\\.flac'}}
stages:
  windows: {kind: windows, length: 2s}
  voice: {kind: features, input: windows, compute: [voice_quality, mfcc]}
""",
    )

    found = Differences()
    for windows, voice in by_recording(neurolake, "windows", "voice"):
        sounds = list(windows["audio"].to_numpy())
        found.add(voice, tools.voice_quality(sounds, 16000) | tools.mfcc(sounds, 16000))

    # The pitch tracker now and then decides a frame otherwise than Praat's, which moves whole stretches of pulses.
    found.check("jitter", 0.02, 0.001)
    found.check("shimmer", 0.05, 0.003)
    found.check("hnr_db", 2, 0.3)
    found.check("mfcc_", 0.01)


def test_dwell_agrees_with_numpy_on_the_detected_fixations(neurolake, real_data):
    (neurolake.folder / "data").mkdir()
    for path in spread((real_data / "eye/andersson").glob("*.mat"), 4 * RECORDINGS):
        samples = io.loadmat(path, simplify_cells=True)["ETdata"]["pos"]
        lost = (samples[:, 3:5] == 0).all(1, keepdims=True)
        table = np.c_[np.arange(len(samples)) / 500, np.where(lost, np.nan, samples[:, [1, 3, 4]])]
        np.savetxt(neurolake.folder / f"data/{path.stem}.csv", table, "%.4f", ",", header="t,pupil,x,y", comments="")
    run(
        neurolake,
        """
vars: {data: null}
sources:
  eye:
    root: data
    match: '(?<subject>.+)\\.csv'
    columns: {time: t, pupil_left: pupil, gaze_x: x, gaze_y: y, gaze_unit: px}
    screen: {size_px: [1024, 768], size_mm: [380, 300], distance_mm: 670}
stages:
  windows: {kind: windows, length: 3s}
  moves: {kind: eye_events, input: windows}
  looks:
    kind: features
    input: windows
    compute: [dwell]
    areas: {left: {x: [0, 512], y: [0, 768]}, middle: {x: [300, 700], y: [200, 500]}}
""",
    )

    def degrees(pixels, size_px, size_mm):
        return tuple(np.degrees(np.arctan((np.array(pixels) / size_px - 0.5) * size_mm / 670)))

    areas = {"left": ([0, 512], [0, 768]), "middle": ([300, 700], [200, 500])}
    areas = {name: (degrees(x, 1024, 380), degrees(y, 768, 300)) for name, (x, y) in areas.items()}
    found = Differences()
    for windows, moves, looks in by_recording(neurolake, "windows", "moves", "looks"):
        for at, window in enumerate(windows.to_pylist()):
            own = [
                row for row in moves.to_pylist() if row["window_index"] == window["window_index"] and row["event"] == "fixation"
            ]
            starts = [round(500 * (row["onset_s"] - window["start_s"])) for row in own]
            spans = [(start, start + round(500 * row["duration_s"])) for start, row in zip(starts, own, strict=True)]
            found.add(looks.slice(at, 1), tools.dwell(np.reshape(window["eye"], (4, -1))[2:], spans, 500, areas))
    found.check("dwell_", 1e-5)
