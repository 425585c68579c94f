"""The Python package, against deltalake's reading of the same lake and against scikit-learn's metrics."""

import gc
import io
import os
import pickle
import signal
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import neurolake as nl
import numpy as np
import pytest
from conftest import ROOT, Neurolake, largest_difference
from deltalake import DeltaTable
from neurolake._selection import Selection
from neurolake._spool import Spool
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

PIPELINE = r"""
lake: ${data}/lake
vars: {data: ., pick: [Fp1], high: 30}
arrivals: {settle: 0s}
sources:
  eeg: {root: "${data}/eeg", match: '(?<subject>.+)_eeg\.edf$'}
labels: {file: "${data}/participants.tsv", subject: participant_id, column: group, positive: depressed, negative: control}
split: {folds: 2}
stages:
  windows: {kind: windows, length: 2s, eeg: [{pick: "${pick}"}, {bandpass: [2, "${high}"]}]}
  features: {kind: features, input: windows, compute: [differential_entropy]}
  baseline: {kind: train, model: logistic, input: features}
  scores: {kind: score, models: [baseline]}
"""
CHANNELS = ["O1", "F3", "Cz"]
ODD_ID = "o'brien"


def settings(folder):
    return {"data": folder, "pick": CHANNELS, "high": np.int64(45)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a study")
    Neurolake(folder)("simulate", ".", "--subjects", 12, "--minutes", 0.2)
    (folder / "eeg/sub-012_eeg.edf").rename(folder / f"eeg/{ODD_ID}_eeg.edf")
    (folder / "p.yaml").write_text(PIPELINE)
    return folder


@pytest.fixture(scope="module")
def lake(folder):
    return nl.run(folder / "p.yaml", set=settings(folder))


def stored(lake, table):
    return DeltaTable(f"{lake.lake}/{table}").to_pyarrow_table().to_pylist()


def people(lake, fold, role):
    return {row["subject"] for row in stored(lake, "splits") if (row["fold"], row["role"]) == (fold, role)}


def test_a_pass_names_its_lake_and_gives_its_summary(folder, lake):
    assert lake.lake == str(folder / "lake") and "12 recordings of 12 people" in str(lake)
    again = nl.score(folder / "p.yaml", set=settings(folder), progress=False)
    assert again.lake == lake.lake and " ran " not in again.summary


@pytest.mark.parametrize("table", ["features", "subjects", "predictions", "windows"])
def test_sql_gives_what_deltalake_reads(lake, table):
    ours = nl.sql(lake, f"-- a comment\nSELECT * FROM {table}").to_pylist()
    assert ours and sorted(ours, key=str) == sorted(stored(lake, table), key=str)


def test_failures_are_exceptions_with_the_programs_message(folder, lake):
    with pytest.raises(nl.Error, match="did you mean `features`"):
        nl.sql(lake, "SELECT * FROM feature")
    with pytest.raises(nl.Error, match="after 2001-01-01"):
        nl.sql(lake, "SELECT * FROM features", as_of=datetime(2001, 1, 1, tzinfo=UTC))
    with pytest.raises(nl.UsageError, match="did you mean `windows`"):
        nl.run(folder / "p.yaml", set=settings(folder), until="window")
    with pytest.raises(nl.UsageError, match="--threads"):
        nl.run(folder / "p.yaml", threads=0)

    # The rows before a failure are no answer.
    with pytest.raises(nl.Error, match="(?i)divide by zero"):
        nl.sql(lake, "SELECT 1 / (value - 90000) FROM range(100000)", threads=1)


@pytest.mark.parametrize(
    ("choice", "says"),
    [
        ({"fold": 0}, "together"),
        ({"fold": 0, "role": "testing"}, "unknown role"),
        ({"fold": 2, "role": "test"}, "fold=2"),
        ({"subject": "x' OR true OR '"}, "has no windows"),
        ({"subject": []}, "has no windows"),
        ({"modality": "eye"}, "no windows with eye data"),
    ],
)
def test_a_choice_of_nothing_is_refused(lake, choice, says):
    with pytest.raises(nl.UsageError, match=says):
        nl.windows(lake, **choice)


def test_windows_are_the_stored_ones_of_the_folds_people(lake):
    signals = {(row["subject"], row["window_index"]): row["eeg"] for row in stored(lake, "windows")}
    labels = {row["subject"]: row["label"] for row in stored(lake, "subjects")}
    assert nl.folds(lake) == [0, 1]

    for role in ["train", "test"]:
        windows = nl.windows(lake, fold=1, role=role)
        keys = sorted(key for key in signals if key[0] in people(lake, 1, role))
        assert [(row["subject"], row["window_index"]) for row in windows.rows.to_pylist()] == keys
        assert np.array_equal(windows, np.array([signals[key] for key in keys], np.float32).reshape(-1, 3, 600))
        assert windows.labels.tolist() == [labels[subject] for subject, _ in keys]
        assert (windows.channels, windows.rate_hz) == (CHANNELS, 300)


def test_windows_of_two_caps_are_refused(neurolake):
    neurolake("simulate", ".", "--subjects", 4, "--minutes", 0.2)
    (neurolake.folder / "p.yaml").write_text(f"""
sources:
  eeg:
    - {{cohort: a, root: {neurolake.folder}/eeg, match: '(?<subject>sub-001)_eeg'}}
    - {{cohort: b, root: {neurolake.folder}/eeg, match: '(?<subject>sub-002)_eeg', rename: {{EEG O1-Pz: Oz}}}}
stages:
  windows: {{kind: windows, length: 2s, eeg: []}}
""")
    lake = nl.run(neurolake.folder / "p.yaml", neurolake.folder / "lake")
    assert "Oz" in nl.windows(lake, subject="b/sub-002").channels
    with pytest.raises(nl.UsageError, match="fit no one array"):
        nl.windows(lake)


def test_features_have_a_column_for_each_channel_and_feature(lake):
    features = nl.features(lake, columns=["de_alpha", "de_theta"])
    place = {(row["subject"], row["window_index"]): at for at, row in enumerate(features.rows.to_pylist())}
    assert features.shape == (72, 6) and np.isnan(features.labels).any()

    for row in stored(lake, "features"):
        for column in ["de_alpha", "de_theta"]:
            at = place[row["subject"], row["window_index"]], features.names.index(f"{row['channel']}/{column}")
            assert features.data[at] == row[column]


def test_mne_gets_volts_and_the_windows_times(lake):
    windows = nl.windows(lake, recording=f"{ODD_ID}_eeg.edf")
    epochs = windows.to_mne()
    assert largest_difference(epochs.get_data(units="uV"), windows.data) < 1e-9
    assert epochs.ch_names == CHANNELS and epochs.info["sfreq"] == 300
    assert epochs.events[:, 0].tolist() == [0, 600, 1200, 1800, 2400, 3000]
    assert len(nl.windows(lake).to_mne()) == 72


def test_spooled_windows_are_read_singly_by_a_copy_and_then_removed(lake):
    spool = Spool(Selection(lake, "windows", 0, "train"), "eeg")
    copy = pickle.loads(pickle.dumps(spool))
    assert np.array_equal([copy.read(at) for at in range(len(copy))], nl.windows(lake, fold=0, role="train"))

    del spool
    gc.collect()
    assert not Path(copy.path).exists()


def test_a_data_loader_gets_one_role_of_one_fold(lake):
    torch = pytest.importorskip("torch")
    from neurolake.torch import WindowDataset

    dataset = WindowDataset(lake, fold=0, role="test")
    windows = nl.windows(lake, fold=0, role="test")
    for _ in range(2):
        signals, labels = map(torch.cat, zip(*torch.utils.data.DataLoader(dataset, 7, num_workers=1), strict=True))
        assert np.array_equal(signals, windows) and np.array_equal(labels, windows.labels) and labels.dtype == torch.int64
    assert dataset.predictions(labels / 2) == windows.predictions(windows.labels / 2)


@pytest.fixture(scope="module")
def trials(tmp_path_factory):
    """Two visits of six people, of which the first has a score. Each has two kinds of event."""
    folder = tmp_path_factory.mktemp("trials")
    (folder / "eeg").mkdir()
    random = np.random.default_rng(0)
    for stem in [f"p{person}_{visit}" for person in range(6) for visit in ["pre", "post"]]:
        (random.normal(size=800) * 10).astype("<f4").tofile(folder / f"eeg/{stem}.eeg")
        (folder / f"eeg/{stem}.vhdr").write_text(
            f"Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nDataFile={stem}.eeg\nMarkerFile={stem}.vmrk\n"
            "DataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels=1\nSamplingInterval=10000\n"
            "[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n[Channel Infos]\nCh1=Pz,,1,uV\n"
        )
        markers = [f"Mk{at}=Stimulus,{['rare', 'usual'][at % 2]},{100 * at + 1},1,0\n" for at in range(1, 7)]
        (folder / f"eeg/{stem}.vmrk").write_text("".join(["Brain Vision Data Exchange Marker File\n[Marker Infos]\n", *markers]))

    (folder / "visits.csv").write_text("subject,visit,label\n" + "".join(f"p{at},pre,{at}\np{at},post,\n" for at in range(6)))
    (folder / "p.yaml").write_text(f"""
arrivals: {{settle: 0s}}
sources:
  eeg: {{root: {folder}/eeg, match: '(?<subject>p.)_(?<session>.+).vhdr$'}}
labels: {{file: {folder}/visits.csv, session: visit, target: score}}
split: {{folds: 2, validation: 0}}
stages:
  windows: {{kind: windows, around: {{events: '(?<event>rare|usual)', from: -200ms, to: 800ms}}, eeg: []}}
  single: {{kind: features, input: windows, compute: [erp], intervals: &late {{late: {{from: 300ms, to: 500ms}}}}}}
  pooled: {{kind: features, input: windows, compute: [erp], intervals: *late, over: recording, min_windows: 3}}
""")
    return nl.run(folder / "p.yaml", folder / "lake")


def test_each_kind_of_event_keeps_its_pooled_features(trials):
    column = "erp_late_mean_uv"
    pooled = nl.features(trials, "pooled", columns=column, subject="p0")
    assert pooled.names == [f"Pz@rare/{column}", f"Pz@usual/{column}"]

    single = nl.features(trials, "single", columns=column, subject="p0")
    assert single.rows["event"].to_pylist() == ["usual", "rare"] * 6
    assert largest_difference(pooled, single.data.reshape(2, 3, 2).mean(1)[:, ::-1]) < 1e-5


def test_mne_gets_the_events_that_windows_were_cut_at(trials):
    epochs = nl.windows(trials, recording="p0_pre.vhdr").to_mne()
    assert epochs.tmin == -0.2 and epochs["rare"].events[:, 0].tolist() == [200, 400, 600]


def test_a_visit_without_a_label_is_tested_and_not_trained_on(trials):
    train = nl.features(trials, "single", fold=0, role="train")
    assert set(train.rows["session"].to_pylist()) == {"pre"}
    assert train.labels.tolist() == [int(subject[1:]) for subject in train.rows["subject"].to_pylist()]
    assert set(nl.windows(trials, fold=0, role="test").rows["session"].to_pylist()) == {"pre", "post"}


def test_whole_scores_reach_pytorch_as_floats(trials):
    torch = pytest.importorskip("torch")
    from neurolake.torch import WindowDataset

    labels = WindowDataset(trials, fold=0, role="train").labels
    assert labels.dtype == torch.float32 and labels.isfinite().all()


def test_a_scikit_learn_model_gets_scikit_learns_auroc_and_reaches_the_report(folder, lake):
    parts = []
    for fold in nl.folds(lake):
        train = nl.features(lake, fold=fold, role=["train", "validation"])
        test = nl.features(lake, fold=fold, role="test")
        parts.append(test.predictions(LogisticRegression().fit(train, train.labels).predict_proba(test)[:, 1]))
    with pytest.raises(nl.UsageError, match="only test people"):
        train.predictions(np.zeros(len(train)))
    with pytest.raises(nl.UsageError, match="shape"):
        test.predictions(np.zeros((len(test), 2)))

    stages = '  sklearn: {kind: train, model: external, input: windows, file: "${data}/sklearn.parquet"}\n'
    (folder / "p.yaml").write_text(PIPELINE + stages + "  more: {kind: score, models: [sklearn]}\n")
    nl.write_predictions(folder / "sklearn.parquet", [parts[0].set_column(0, "fold", [np.ones(len(parts[0]), int)])])
    with pytest.raises(nl.Error, match="not among the test people of fold 1"):
        nl.run(folder / "p.yaml", set=settings(folder))

    nl.write_predictions(folder / "sklearn.parquet", parts)
    nl.run(folder / "p.yaml", set=settings(folder))
    labels = {row["subject"]: row["label"] for row in stored(lake, "subjects")}
    rows = [row for part in parts for row in part.to_pylist()]
    expected = roc_auc_score([labels[row["subject"]] for row in rows], [row["probability"] for row in rows])
    ours = nl.sql(lake, "SELECT value FROM metrics WHERE model = 'sklearn' AND metric = 'auroc' AND level = 'window'")
    assert largest_difference(ours["value"], [expected]) < 1e-12
    assert "sklearn" in nl.report(lake, folder / "report.html").read_text()


def test_a_terminal_gets_a_bar_and_a_log_file_lines(folder, monkeypatch):
    monkeypatch.setenv("NEUROLAKE_PROGRESS_SECONDS", "0")
    for is_terminal in [True, False]:
        stream = io.StringIO()
        stream.isatty = lambda answer=is_terminal: answer
        monkeypatch.setattr(sys, "stderr", stream)
        nl.run(folder / "p.yaml", folder / f"lake-{is_terminal}", {"data": folder}, "windows")
        assert "windows: running" in stream.getvalue() and "12/12" in stream.getvalue()
        assert ("\r[====" in stream.getvalue()) == is_terminal


def test_an_interrupt_stops_the_program(folder):
    endless = "  endless: {kind: sql, query: 'SELECT max(value % 7) AS n FROM range(1000000000000)'}\n"
    (folder / "endless.yaml").write_text(PIPELINE + endless)
    # A shell's background job, as the tests may be, inherits an order to ignore Ctrl-C.
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    script += "import neurolake; neurolake.run('endless.yaml', 'interrupted', until='endless', threads=1)"
    env = os.environ | {"PYTHONPATH": str(ROOT / "python")}

    with subprocess.Popen([sys.executable, "-c", script], cwd=folder, env=env, stderr=subprocess.PIPE, text=True) as python:
        assert any("endless: running" in line for line in python.stderr)
        [program] = Path(f"/proc/{python.pid}/task/{python.pid}/children").read_text().split()

        # As a notebook may, this signals Python alone.
        python.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in python.stderr.read()
    assert not Path(f"/proc/{program}").exists()
