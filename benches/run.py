"""The benchmarks of docs/performance.md: `run.py [NAME...]`. They need about 10 GB in TMPDIR."""

import json
import math
import sys
import tempfile
from functools import partial
from pathlib import Path

from cohorts import FILES, PIPELINE, cohort, on, prepared
from eeg_models import eeg_networks
from harness import Measured, clear, compare, growth, helper, in_turn, neurolake, query
from machines import ranks, workers
from markers import markers
from passes import compare_passes
from speech import speech


def prepare(work: Path) -> None:
    data, tenth, lake, out = cohort(work, FILES), cohort(work, FILES // 10), work / "lake", work / "peer"

    def peer() -> Measured:
        clear(out)
        return helper("peer_prepare.py", "run", data, out)

    small, ours, theirs = in_turn([partial(prepared, tenth, lake), partial(prepared, data, lake), peer])
    helper("peer_prepare.py", "check", out, lake)
    compare("prepare 20 hours", ours, theirs)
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


def networks(work: Path) -> None:
    data, lake = work / "simulated", work / "lake"
    for size, subjects, batches, joint_batches in [("tiny", 48, 30, 12), ("base", 8, 3, 1)]:
        neurolake("simulate", data, "--subjects", subjects, "--minutes", 3 if size == "tiny" else 1.2, "--unlabelled", 0)
        head = (data / "pipeline.yaml").read_text().split("  features:")[0].replace("folds: ${folds}", "holdout: [0.9, 0, 0.1]")
        once = "training: {epochs: 1, max_batches: 1}"
        (data / "bench.yaml").write_text(f"""{head}
  eeg_codes: {{kind: tokenizer, input: windows, modality: eeg, codebook: {256 if size == "tiny" else 8192}, {once}}}
  eye_codes: {{kind: tokenizer, input: windows, modality: eye, codebook: {64 if size == "tiny" else 512}, {once}}}
  masked: {{kind: pretrain, input: windows, tokenizers: eeg_codes, size: {size}, training: {{epochs: 3, max_batches: {batches}}}}}
  joint: {{kind: pretrain, input: windows, tokenizers: [eeg_codes, eye_codes], size: {size},
    training: {{epochs: 3, max_batches: {joint_batches}}}}}
  e2mo: {{kind: train, model: e2mo, input: windows, from: masked, {once}}}
  scores: {{kind: score, models: e2mo}}
""")

        def step(model: str) -> Measured:
            clear(lake / "models", lake / "training_log", lake / "_weights" / model)
            measured = on("run", data, lake, "--until", model, pipeline=data / "bench.yaml")
            rates = f"FROM training_log WHERE model = '{model}' AND measure = 'windows_per_second' AND epoch > 1"
            rate = query(lake, f"SELECT max(value) AS value {rates}")
            return Measured(1 / rate[0]["value"], measured.peak_mib, "")

        def score() -> Measured:
            clear(lake / "predictions")
            measured = on("score", data, lake, pipeline=data / "bench.yaml")
            seconds = query(lake, "SELECT duration_s FROM runs WHERE stage = 'scores' ORDER BY started_at DESC LIMIT 1")[0][
                "duration_s"
            ]
            return Measured(seconds / query(lake, "SELECT count(*) AS n FROM predictions")[0]["n"], measured.peak_mib, "")

        clear(lake)
        for model in ["joint", "masked"]:
            sides = [partial(step, model), partial(helper, "peer_network.py", "step", lake, model)]
            ours, peer = in_turn(sides)
            compare(f"{size}, {model} pretraining, per window", ours, peer)
            ideal = helper("peer_network.py", "matmul", lake, model)
            print(f"  {ideal.output.splitlines()[0]}; the step reaches {ideal.seconds / ours.seconds:.0%} of that", flush=True)
        on("run", data, lake, "--until", "scores", pipeline=data / "bench.yaml")
        compare(f"{size}, scoring, per window", *in_turn([score, partial(helper, "peer_network.py", "score", lake, "e2mo")]))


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
    compare_passes([50, 20_000])


def report(work: Path) -> None:
    data, lake, page = cohort(work, 5000, 8), work / "lake", work / "report.html"
    clear(lake)
    whole, writing = on("run", data, lake).seconds, neurolake("report", lake, "--output", page).seconds
    people = query(lake, "SELECT count(DISTINCT person) AS n FROM subjects")[0]["n"]
    print(f"{people} people: run and audit {whole:.3g} s; report {writing:.3g} s, {page.stat().st_size / 1e6:.2f} MB", flush=True)


if __name__ == "__main__":
    known = [prepare, epoch, sql, python, extremes, networks, eeg_networks, speech, markers, passes, report, workers, ranks]
    benchmarks = {run.__name__: run for run in known}
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or benchmarks:
            benchmarks[name](Path(folder))
