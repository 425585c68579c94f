"""Tables that a user has put in a lake, or rewritten there, with `deltalake`."""

import datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

PIPELINE = r"""
lake: lake
sources:
  eeg: {root: eeg, match: '(?<subject>sub-\d+)_.*\.edf$'}
stages:
  windows: {kind: windows, length: 2s, eeg: [pick: [F3, F4]]}
  features: {kind: features, input: windows, compute: [hjorth]}
  counts: {kind: sql, query: 'SELECT subject AS who, count(*) AS n FROM features GROUP BY 1'}
"""
SUBJECTS = [f"sub-{number:03}" for number in range(1, 13)]
FORGET = ("forget", "sub-003", "--lake", "lake")


@pytest.fixture
def lake(neurolake):
    neurolake("simulate", ".", "--subjects", 4, "--minutes", 0.1)
    (neurolake.folder / "p.yaml").write_text(PIPELINE)
    neurolake("run", "p.yaml")
    return neurolake.folder / "lake"


def visits(id_type=None):
    return pa.table(
        {
            "site": ["a b", "c/d=%", None] * 4,
            "subject": pa.array(SUBJECTS, id_type or pa.string()),
            "year": pa.array([2030, 2031] * 6, pa.int32()),
            "day": [datetime.date(2030, 1, 1 + at % 2) for at in range(12)],
            "scores": pa.array([[float(at), None] for at in range(12)], pa.list_(pa.float32())),
        }
    )


def rows(path):
    return sorted(DeltaTable(path).to_pyarrow_table().to_pylist(), key=lambda row: row["subject"])


def traces(folder, text="sub-003"):
    """The paths that have a text in their name, their bytes or their rows."""

    def has_it(path):
        if text in str(path.relative_to(folder)):
            return True
        if path.suffix == ".parquet":
            return text in str(pq.ParquetFile(path).read().to_pylist())
        return path.is_file() and text.encode() in path.read_bytes()

    return [path for path in Path(folder).rglob("*") if has_it(path)]


@pytest.mark.parametrize("partitions", [None, ["site", "year"], ["subject"]])
@pytest.mark.parametrize("id_type", [pa.string(), pa.large_string()])
def test_forget_takes_one_persons_rows_from_a_users_table_and_no_others(neurolake, lake, partitions, id_type):
    for start in (0, 4, 8):
        write_deltalake(lake / "visits", visits(id_type).slice(start, 4), mode="append", partition_by=partitions)
    expected = [row for row in rows(lake / "visits") if row["subject"] != "sub-003"]

    said = neurolake(*FORGET)
    assert rows(lake / "visits") == expected and len(expected) == 11
    assert traces(lake) == []
    assert "visits" in said


def test_forget_leaves_a_table_without_them_untouched_and_cleans_the_history_of_one_that_had_them(neurolake, lake):
    for name, table in [("never", visits().slice(4)), ("once", visits())]:
        write_deltalake(lake / name, table)
        DeltaTable(lake / name).delete("subject = 'sub-003' OR subject = 'sub-005'" if name == "once" else "year = 2030")
    files = sorted((lake / "never").rglob("*"))

    neurolake(*FORGET)
    assert traces(lake) == []
    assert len(rows(lake / "once")) == 10
    assert sorted((lake / "never").rglob("*")) == files


def test_forget_names_what_it_must_not_change(neurolake, lake):
    write_deltalake(lake / "ledger", visits(), configuration={"delta.appendOnly": "true"})
    write_deltalake(lake / "pairs", pa.table({"subject": ["sub-001"], "matched_with": ["sub-003"]}))

    status, out, err = neurolake.attempt(*FORGET)
    assert status == 1 and "still in" in err
    assert "ledger: it could not be changed: it is append-only" in out and "`matched_with`" in out
    assert len(rows(lake / "ledger")) == 12 and len(rows(lake / "pairs")) == 1
    assert {path.relative_to(lake).parts[0] for path in traces(lake)} == {"ledger", "pairs"}


def test_forget_cleans_tables_that_another_program_has_rewritten(neurolake, lake):
    (neurolake.folder / "eeg/sub-004_eeg.edf").rename(neurolake.folder / "eeg/sub-005_eeg.edf")
    (neurolake.folder / "eeg/sub-006_eeg.edf").write_bytes((neurolake.folder / "eeg/sub-005_eeg.edf").read_bytes()[:-4000])
    neurolake("run", "p.yaml")
    assert DeltaTable(lake / "features").optimize.compact()["numFilesRemoved"] > 1
    for name in ("counts", "recordings"):
        write_deltalake(lake / name, DeltaTable(lake / name).to_pyarrow_table(), mode="overwrite")
    others = [row for row in rows(lake / "features") if row["subject"] != "sub-003"]

    neurolake(*FORGET)
    assert traces(lake) == []
    assert rows(lake / "features") == others


@pytest.mark.parametrize("name", ["visits", "metrics"])
def test_a_run_does_not_replace_a_users_table(neurolake, lake, name):
    write_deltalake(lake / name, visits())
    before = rows(lake / name)
    (neurolake.folder / "p.yaml").write_text(PIPELINE.replace("counts:", "visits:"))

    status, _, err = neurolake.attempt("run", "p.yaml")
    assert rows(lake / name) == before
    assert status == 1 and f"{name} is a table that neurolake did not make" in err


def test_sql_reads_partition_columns(neurolake, lake):
    write_deltalake(lake / "visits", visits().drop_columns("scores"), partition_by=["day", "site", "year"])
    expected = [row | {"day": str(row["day"])} for row in rows(lake / "visits")]

    assert neurolake.sql("lake", "SELECT * FROM visits ORDER BY subject") == expected
    assert neurolake.sql("lake", "SELECT count(*) AS n FROM visits WHERE site = 'a b' AND year = 2030") == [{"n": 2}]
