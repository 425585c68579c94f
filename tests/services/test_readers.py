"""Other programs read what neurolake writes."""

import json
import re
import subprocess
import sys

import jsonschema
import mne
import numpy as np
import polars
import pytest
import yaml
from conftest import ROOT
from deltalake import DeltaTable


def test_deltalake_and_polars_read_every_table(neurolake, demo):
    stages = """
  vectors: {kind: embeddings, model: pretrained}
  moves: {kind: eye_events, input: windows}
  odd_types: {kind: sql, query: "SELECT row_number() OVER () AS n, [1, 2] AS list, NULL AS nothing, scored_at FROM predictions"}
"""
    demo.write_text(demo.read_text().replace("\narrivals:", stages + "arrivals:"))
    (neurolake.folder / "eye/sub-008_eye.tsv").unlink()
    neurolake("run", demo)
    # This leaves rewritten files, checkpoints, and logs that no longer start at version 0.
    neurolake("forget", "sub-001", "--lake", "lake")
    neurolake("score", demo)
    folders = [path.parent for path in (neurolake.folder / "lake").glob("*/_delta_log")]
    assert len(folders) == 21
    for folder in folders:
        rows = neurolake.sql("lake", f"SELECT count(*) AS n FROM {folder.name}")[0]["n"]
        assert DeltaTable(folder).to_pyarrow_table().num_rows == len(polars.read_delta(str(folder))) == rows > 0, folder.name
    theirs = (
        DeltaTable(neurolake.folder / "lake/windows")
        .to_pyarrow_table()
        .sort_by([("subject", "ascending"), ("start_s", "ascending")])
    )
    ours = neurolake.sql("lake", "SELECT eeg, eye IS NULL AS blind FROM windows ORDER BY subject, start_s")
    assert np.array_equal(np.stack(theirs["eeg"].to_numpy()), np.array([row["eeg"] for row in ours], dtype=np.float32))
    assert theirs["eye"].is_null().to_pylist() == [row["blind"] for row in ours]


def test_a_table_that_another_program_rewrote_is_computed_again(neurolake, demo):
    neurolake("run", demo, "--until", "features")
    before = neurolake.csv("lake", "SELECT * FROM features ORDER BY subject, start_s, channel")
    DeltaTable(neurolake.folder / "lake/features").delete("channel = 'Cz'")
    neurolake("run", demo, "--until", "features")
    assert neurolake.csv("lake", "SELECT * FROM features ORDER BY subject, start_s, channel") == before


def test_mne_reads_the_simulators_edf(neurolake, demo):
    raw = mne.io.read_raw_edf(neurolake.folder / "eeg/sub-001_eeg.edf", verbose="error")
    ours = json.loads(neurolake("inspect", "eeg/sub-001_eeg.edf", "--json"))
    assert np.allclose(raw.get_data(units="uV").std(1), [channel["sd"] for channel in ours["channels"]], rtol=1e-5)
    assert np.allclose(raw.annotations.onset, [event["onset_s"] for event in ours["events"]])


def test_the_json_schema_takes_the_pipelines_and_refuses_a_typo(demo):
    schema = json.loads((ROOT / "schemas/pipeline.json").read_text())
    for path in [demo, ROOT / "benches/pipeline.yaml", *(ROOT / "pipelines").glob("*.yaml")]:
        jsonschema.validate(yaml.safe_load(path.read_text()), schema)
    for right, wrong in [("length:", "lenght:"), ("columns:", "colums:"), ("notch:", "noch:")]:
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(yaml.safe_load(demo.read_text().replace(right, wrong)), schema)


def test_the_examples_for_python_polars_and_duckdb_run(neurolake, demo):
    neurolake("run", demo, "--lake", "demo/lake")
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs/reading.md").read_text(), re.DOTALL)
    for example, shown in zip(examples, ["(18, 800)", "power_theta", "baseline"], strict=True):
        assert shown in subprocess.check_output([sys.executable, "-c", example], cwd=neurolake.folder, text=True)
