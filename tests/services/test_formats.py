"""Real files of every EEG format, and copies of a real recording that MNE exports, against MNE, SciPy and pyxdf."""

import json

import mne
import mne_bids
import numpy as np
import pytest
import pyxdf
from conftest import largest_difference
from deltalake import DeltaTable
from scipy import io

mne.set_log_level("error")


def inspect(neurolake, path, *options):
    return json.loads(neurolake("inspect", path, "--json", *options))


def samples(neurolake, path, found, keys="", length_s=None):
    """The first segment's used channels, or their beginning, as one window."""
    source = f"{{root: {json.dumps(str(path.parent))}, match: '^(?<subject>{path.name})$', {keys}}}"
    stage = f"{{kind: windows, length: {length_s or found['segments'][0]['duration_s']}s}}"
    (neurolake.folder / "p.yaml").write_text(f"sources: {{eeg: {source}}}\nstages: {{windows: {stage}}}")
    neurolake("run", "p.yaml", "--lake", "lake", "--prune")
    row = DeltaTable(neurolake.folder / "lake/windows").to_pyarrow_table().sort_by("start_s").slice(0, 1).to_pylist()[0]
    return np.reshape(row["eeg"], (len(row["eeg_channels"]), -1))


def assert_close(found, expected):
    assert largest_difference(found, expected) <= 1e-6 * np.abs(expected).max()


def assert_events(found, expected):
    assert [event["description"] for event in found["events"]] == [name for _, name in expected]
    assert [event["onset_s"] for event in found["events"]] == pytest.approx([onset for onset, _ in expected], abs=1e-3)


def assert_agrees(neurolake, path, raw, events=True, padding=0):
    found = inspect(neurolake, path)
    used = [channel for channel in found["channels"] if channel["used"]]
    expected = raw.get_data([channel["name"] for channel in used]) * 1e6
    assert {(channel["unit"], channel["rate_hz"], channel["samples"]) for channel in used} == {
        ("µV", raw.info["sfreq"], raw.n_times)
    }
    assert len(used) >= len([name for name in raw.copy().pick("eeg").ch_names if "EOG" not in name])
    if len(found["segments"]) == 1:
        count = raw.n_times - padding
        assert_close(samples(neurolake, path, found, length_s=count / raw.info["sfreq"]), expected[:, :count])
    assert [channel["sd"] for channel in used] == pytest.approx(expected.std(1), rel=1e-5)
    if events:
        marks = [(own["onset"] - raw.first_time, own["description"]) for own in raw.annotations]
        # MNE drops the markers beyond the last sample.
        within = [event for event in found["events"] if event["onset_s"] <= found["duration_s"]]
        assert_events({"events": within}, [mark for mark in marks if not mark[1].startswith("New Segment")])
    return found


def test_brainvision_fif_and_egi_agree_with_mne(neurolake, real_data):
    folder = real_data / "formats"
    for path in sorted(folder.glob("brainvision/*.vhdr")):
        assert_agrees(neurolake, path, mne.io.read_raw_brainvision(path, eog=[]))
    raw = mne.io.read_raw_fif(folder / "fif/test_bin_raw.fif")
    found = assert_agrees(neurolake, folder / "fif/test_bin_raw.fif", raw, events=False)
    triggers = mne.find_events(raw, consecutive=True, shortest_event=1, initial_event=True) if "stim" in raw else []
    assert_events(found, [((at - raw.first_samp) / raw.info["sfreq"], str(code)) for at, _, code in triggers])
    raw = mne.io.read_raw_egi(folder / "egi/test_egi.raw")
    assert len(assert_agrees(neurolake, folder / "egi/test_egi.raw", raw)["events"]) == 2
    raw = mne.io.read_raw_egi(folder / "egi/example_3.mff")
    # Its last 28 samples are the same, and reach no window.
    found = assert_agrees(neurolake, folder / "egi/example_3.mff", raw, padding=28)
    assert [channel["name"] for channel in found["channels"]] == raw.ch_names
    assert found["channels"][-1]["sd"] == pytest.approx(raw.get_data()[-1].std() * 1e6, rel=1e-5)


def test_matlab_arrays_and_openbci_agree_with_scipy_and_numpy(neurolake, real_data):
    for path in (real_data / "formats/mat").iterdir():
        found = inspect(neurolake, path, "--rate", 512)
        assert_close(samples(neurolake, path, found, "rate: 512, unit: uV"), io.loadmat(path)["data"])
    path = next((real_data / "formats/openbci").iterdir())
    found = inspect(neurolake, path)
    assert (found["format"], found["channels"][1]["rate_hz"], found["channels"][1]["unit"]) == ("openbci", 250, "µV")
    assert_close(samples(neurolake, path, found), np.loadtxt(path, delimiter=",", skiprows=5, usecols=range(1, 9)).T)


def test_xdf_agrees_with_pyxdf(neurolake, real_data):
    for path in (real_data / "formats/xdf").iterdir():
        found, streams = inspect(neurolake, path), [own for own in pyxdf.load_xdf(path)[0] if len(own["time_stamps"])]
        (signal,) = [own for own in streams if own["info"]["channel_format"] != ["string"]]
        rate, times, segments = float(signal["info"]["nominal_srate"][0]), signal["time_stamps"], signal["info"]["segments"]
        assert [round(own["duration_s"] * rate) for own in found["segments"]] == [last + 1 - first for first, last in segments]
        assert [own["start_s"] for own in found["segments"]] == pytest.approx(
            [times[at] - times[0] for at, _ in segments], abs=1e-3
        )
        if found["channels"][0]["used"]:
            first = samples(neurolake, path, found, "unit: uV")
            assert_close(first, signal["time_series"][: segments[0][1] + 1].T)
        assert [own["mean"] for own in found["channels"]] == pytest.approx(signal["time_series"].astype(float).mean(0))
        # An event keeps its place among the samples, which count at the stated rate.
        ours = np.concatenate([own["start_s"] + np.arange(round(own["duration_s"] * rate)) / rate for own in found["segments"]])
        marks = sorted(
            (time, text[0])
            for own in streams
            if own is not signal
            for time, text in zip(own["time_stamps"], own["time_series"], strict=True)
        )
        assert [event["description"] for event in found["events"]] == [text for _, text in marks]
        inside = [
            (event["onset_s"], time)
            for event, (time, _) in zip(found["events"], marks, strict=True)
            if times[0] <= time <= times[-1] and np.abs(times - time).min() < 1 / rate
        ]
        assert all(abs(onset - np.interp(time, times, ours)) < 1e-3 for onset, time in inside)


@pytest.fixture
def raw(real_data):
    raw = mne.io.read_raw_edf(real_data / "mumtaz/H S1 EC.edf", preload=True).crop(0, 20, include_tmax=False)
    raw.rename_channels(lambda name: name.removeprefix("EEG ").removesuffix("-LE")).pick(range(19))
    return raw.set_annotations(mne.Annotations([1.5, 7], [0, 2], ["go", "stop"]))


def test_exported_copies_agree_with_mne(neurolake, raw):
    for name in ["copy.set", "copy.vhdr", "copy_raw.fif", "copy_raw.fif.gz"]:
        path = neurolake.folder / name
        raw.save(path) if ".fif" in name else raw.export(path)
        assert len(assert_agrees(neurolake, path, mne.io.read_raw(path))["events"]) == 2


@pytest.mark.parametrize("form", ["BrainVision", "EEGLAB", "EDF"])
def test_a_bids_copy_agrees_with_mne_bids_and_so_does_its_interpolated_channel(neurolake, raw, form):
    raw.info["bads"], raw.info["line_freq"] = ["C3"], 50
    raw.set_channel_types({"O2": "eog"})
    path = mne_bids.BIDSPath("01", "a", "rest", run=2, root=neurolake.folder / "bids", datatype="eeg")
    expected = mne_bids.read_raw_bids(
        mne_bids.write_raw_bids(raw, path, allow_preload=True, format=form, event_id={"go": 1, "stop": 2})
    ).load_data()
    expected.pick("eeg").set_montage("standard_1020")
    centre, places = (
        mne.bem.fit_sphere_to_headshape(expected.info, units="m")[1],
        expected.get_montage().get_positions()["ch_pos"],
    )
    (neurolake.folder / "places.sfp").write_text(
        "".join("{} {} {} {}\n".format(name, *place - centre) for name, place in places.items())
    )
    (neurolake.folder / "p.yaml").write_text("""
sources: {eeg: {root: bids, bids: true, positions: places.sfp}}
stages: {windows: {kind: windows, length: 20s, eeg: [notch: mains, interpolate: marked]}}""")
    neurolake("run", "p.yaml", "--lake", "lake")
    row = neurolake.sql("lake", "SELECT subject, session, task, run, mains_hz, bad_channels FROM recordings")
    assert [list(own.values()) for own in row] == [["sub-01", "a", "rest", "2", 50, ["C3"]]]
    assert_events({"events": neurolake.sql("lake", "SELECT * FROM events")}, [(1.5, "go"), (7, "stop")])
    found = np.reshape(neurolake.sql("lake", "SELECT eeg FROM windows")[0]["eeg"], (18, -1))
    expected = expected.notch_filter(50).interpolate_bads(origin=centre).get_data() * 1e6
    assert largest_difference(found, expected) < 5e-3 * expected.std()


def test_eye_data_that_mne_bids_writes_is_read_with_its_markers(neurolake, raw):
    times = raw.times
    eye = np.array([900 + 100 * np.sin(times), 500 + 50 * np.cos(times), 0.003 + 0.0001 * times])
    eyes = mne.io.RawArray(eye, mne.create_info(["x", "y", "size"], raw.info["sfreq"], "misc"))
    kinds = {"x": ("eyegaze", "px", "right", "x"), "y": ("eyegaze", "px", "right", "y"), "size": ("pupil", "m", "right")}
    raw.add_channels([mne.preprocessing.eyetracking.set_channel_types_eyetrack(eyes, kinds)], force_update_info=True)
    raw.annotations.append([3, 4], [0.25, 0.5], ["fixation", "target"], ch_names=[["x"], ["x"]])
    screen = {"screen_size": (0.53, 0.3), "screen_distance": 0.6, "screen_resolution": (1920, 1080)}
    measured = dict.fromkeys(["onset", "avg_error", "max_error"], 0.0) | dict.fromkeys(["positions", "offsets", "gaze"])
    calibration = mne.preprocessing.eyetracking.Calibration(model="HV3", eye="right", **measured, **screen)
    calibration["screen_origin"] = ["top", "left"]
    path = mne_bids.BIDSPath("01", task="rest", root=neurolake.folder / "bids", datatype="eeg")
    mne_bids.write_raw_bids(raw, path, allow_preload=True, format="EDF", eyetrack_calibration=calibration)
    found = inspect(neurolake, next(path.root.rglob("*_physio.tsv.gz")))
    channels = {own["name"]: own for own in found["channels"]}
    assert channels["pupil_left"]["missing"] == len(times) and channels["gaze_x"]["rate_hz"] == raw.info["sfreq"]
    for measure, expected in [("mean", eye.mean(1)), ("sd", eye.std(1))]:
        assert [channels[name][measure] for name in ["gaze_x", "gaze_y", "pupil_right"]] == pytest.approx(expected, rel=1e-4)
    assert_events(found, [(1.5, "go"), (4, "target"), (7, "stop")])
