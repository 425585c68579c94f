"""The benchmarks of docs/performance.md: `run.py [NAME...]`. They need about 15 GB in TMPDIR."""

import json
import math
import sys
import tempfile
from functools import partial
from pathlib import Path

from cohorts import FILES, PIPELINE, cohort, on, prepared
from eeg_models import eeg_networks
from encoders import encoders
from harness import Measured, clear, compare, growth, helper, in_turn, neurolake, query
from loader import loader
from machines import ranks, workers
from markers import markers
from networks import networks
from passes import compare_passes
from speech import speech


def prepare(work: Path) -> None:
    data, tenth, lake, out = cohort(work, FILES), cohort(work, FILES // 10), work / "lake", work / "peer"

    def peer(script: str, *mode: str) -> Measured:
        clear(out)
        measured = helper(script, *mode, data, out)
        helper("peer_prepare.py", "check", out, lake)
        return measured

    ours_sides = [partial(prepared, tenth, lake), partial(prepared, data, lake)]
    small, ours, mne, scipy = in_turn([*ours_sides, partial(peer, "peer_prepare.py", "run"), partial(peer, "peer_scipy.py")])
    compare("prepare 20 hours, against MNE", ours, mne)
    compare("prepare 20 hours, against tuned SciPy", ours, scipy)
    growth("prepare 2 to 20 hours", small, ours)
    clear(out)


def extremes(work: Path) -> None:
    every = "pick=[Fp1,F3,C3,P3,O1,F7,T3,T5,Fz,Fp2,F4,C4,P4,O2,F8,T4,T6,Cz,Pz," + ",".join(f"X{at}" for at in range(45)) + "]"
    long, many, lake = cohort(work, 1, 8 * 3600, 64), cohort(work, 10_000, 8), work / "lake"
    for name, data, options in [("8 hours of 64 channels", long, ["--set", every]), ("10,000 files of 8 s", many, [])]:
        measured = prepared(data, lake, *options)
        print(f"prepare {name}: {measured.seconds:.3g} s, {measured.peak_mib:.0f} MiB", flush=True)
    on("run", many, lake)
    (idle,) = in_turn([partial(on, "score", many, lake)])
    print(f"a scoring pass with nothing new among 10,000 files: {idle.seconds:.3g} s", flush=True)
    clear(long, many)


def sql(work: Path) -> None:
    lake = work / "lake"
    # Short, overlapping windows give many rows from few recordings.
    prepared(cohort(work, FILES // 2), lake, "--set", "length=250ms", "--set", "stride=65ms")
    text = (
        "SELECT label, channel, count(*) AS n, avg(power_alpha) AS alpha, avg(de_beta) AS beta "
        "FROM features JOIN subjects USING (subject) GROUP BY label, channel ORDER BY label, channel"
    )
    ours, peer = in_turn(
        [partial(neurolake, "sql", lake, text, "--format", "json"), partial(helper, "peer_sql.py", lake, text)], 7
    )
    rows = json.loads(ours.output)
    for own, theirs in zip(rows, json.loads(peer.output.splitlines()[0]), strict=True):
        assert all(a == b or math.isclose(a, b, rel_tol=1e-6) for a, b in zip(own.values(), theirs, strict=True)), (own, theirs)
    compare(f"query {sum(row['n'] for row in rows):,} rows", ours, peer)


def python(work: Path) -> None:
    lake = work / "lake"
    prepared(cohort(work, max(FILES // 20, 1)), lake, "--set", "length=250ms", "--set", "stride=65ms")
    ours, *peers = in_turn(
        [partial(helper, "peer_read.py", reader, lake) for reader in ["neurolake", "pyarrow", "datafusion"]], 5
    )
    peer = min(peers, key=lambda measured: measured.seconds)
    assert ours.output.split()[:3] == peer.output.split()[:3]
    compare(f"{int(ours.output.split()[0]):,} feature rows into Python", ours, peer)


def epoch(work: Path) -> None:
    pipeline = work / "epoch.yaml"
    pipeline.write_text(PIPELINE.read_text() + "  e2mo: {kind: train, model: e2mo, input: windows, training: {epochs: 1}}\n")

    def one(files: int) -> Measured:
        data, lake = cohort(work, files), work / f"lake-{files}"
        on("run", data, lake, "--until", "windows", pipeline=pipeline)
        clear(lake / "models", lake / "_weights")
        return on("run", data, lake, "--until", "e2mo", pipeline=pipeline)

    growth("an epoch, 2 to 20 hours", *in_turn([partial(one, FILES // 10), partial(one, FILES)]))


def passes(_: Path) -> None:
    for labelled in [False, True]:
        compare_passes([50, 20_000], labelled)


def report(work: Path) -> None:
    data, lake, page = cohort(work, 5000, 8), work / "lake", work / "report.html"
    clear(lake)
    whole, writing = on("run", data, lake).seconds, neurolake("report", lake, "--output", page).seconds
    people = query(lake, "SELECT count(DISTINCT person) AS n FROM subjects")[0]["n"]
    print(f"{people} people: run and audit {whole:.3g} s; report {writing:.3g} s, {page.stat().st_size / 1e6:.2f} MB", flush=True)


if __name__ == "__main__":
    known = [
        prepare,
        epoch,
        loader,
        sql,
        python,
        extremes,
        networks,
        eeg_networks,
        speech,
        encoders,
        markers,
        passes,
        report,
        workers,
        ranks,
    ]
    benchmarks = {run.__name__: run for run in known}
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or benchmarks:
            benchmarks[name](Path(folder))
