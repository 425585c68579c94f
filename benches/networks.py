"""E²Mo's steps and scoring against PyTorch in each of its modes. `SIZES` and `MODES` narrow it."""

import os
from functools import partial
from pathlib import Path

from cohorts import on
from harness import Measured, call, clear, compare, helper, in_turn, neurolake, query

SIZES = os.environ.get("SIZES", "tiny base").split()
MODES = os.environ.get("MODES", "eager-f32 eager-bf16 compiled-f32 compiled-bf16").split()
PRECISIONS = ["f32", "bf16"]
# Subjects, minutes, the two codebooks, and the batches in a masked and in a joint epoch.
COHORTS = {"tiny": (48, 3, 256, 64, 30, 12), "base": (8, 1.2, 8192, 512, 3, 1)}


def peak_rates(work: Path) -> dict[str, float]:
    """The processor's operations per second, by precision."""
    call("rustc", "-O", "--edition", 2024, Path(__file__).parent / "peak" / "peak.rs", "-o", work / "peak")
    return {name: 1e9 * float(rate) for name, rate in zip(PRECISIONS, call(work / "peak").output.split(), strict=True)}


def simulated(data: Path, size: str) -> Path:
    """Makes a cohort, and returns its pipeline."""
    subjects, minutes, eeg_codes, eye_codes, batches, joint_batches = COHORTS[size]
    clear(data)
    neurolake("simulate", data, "--subjects", subjects, "--minutes", minutes, "--unlabelled", 0)

    head = (data / "pipeline.yaml").read_text().split("  features:")[0].replace("folds: ${folds}", "holdout: [0.9, 0, 0.1]")
    head = head.replace("vars:", "vars:\n  precision: f32")
    once = "training: {epochs: 1, max_batches: 1}"
    timed = f'kind: pretrain, input: windows, size: {size}, training: {{precision: "${{precision}}", epochs: 3'
    (data / "bench.yaml").write_text(f"""{head}
  eeg_codes: {{kind: tokenizer, input: windows, modality: eeg, codebook: {eeg_codes}, {once}}}
  eye_codes: {{kind: tokenizer, input: windows, modality: eye, codebook: {eye_codes}, {once}}}
  masked: {{tokenizers: eeg_codes, {timed}, max_batches: {batches}}}}}
  joint: {{tokenizers: [eeg_codes, eye_codes], {timed}, max_batches: {joint_batches}}}}}
  e2mo: {{kind: train, model: e2mo, input: windows, from: masked, readout: cls, {once}}}
  scores: {{kind: score, models: e2mo}}
""")
    return data / "bench.yaml"


def against_fastest(name: str, ours: dict[str, Measured], peers: list[Measured]) -> None:
    by_mode = dict(zip(MODES, peers, strict=True))
    print(f"{name}: PyTorch takes " + ", ".join(f"{peer.seconds:.4g} s {mode}" for mode, peer in by_mode.items()))
    fastest = min(by_mode, key=lambda mode: by_mode[mode].seconds)
    for precision, measured in ours.items():
        compare(f"  {precision} against {fastest}", measured, by_mode[fastest])


def networks(work: Path) -> None:
    data, lake, peaks = work / "simulated", work / "lake", peak_rates(work)
    print("the processor's peak: " + ", ".join(f"{rate / 1e9:.0f} GFLOP/s in {name}" for name, rate in peaks.items()))

    def step(pipeline: Path, model: str, precision: str) -> Measured:
        clear(lake / "models", lake / "training_log", lake / "_weights" / model)
        measured = on("run", data, lake, "--until", model, "--set", f"precision={precision}", pipeline=pipeline)
        rates = f"FROM training_log WHERE model = '{model}' AND measure = 'windows_per_second' AND epoch > 1"
        return Measured(1 / query(lake, f"SELECT max(value) AS value {rates}")[0]["value"], measured.peak_mib, "")

    def score(pipeline: Path) -> Measured:
        clear(lake / "predictions")
        measured = on("score", data, lake, pipeline=pipeline)
        (latest,) = query(lake, "SELECT duration_s FROM runs WHERE stage = 'scores' ORDER BY started_at DESC LIMIT 1")
        return Measured(
            latest["duration_s"] / query(lake, "SELECT count(*) AS n FROM predictions")[0]["n"], measured.peak_mib, ""
        )

    for size in SIZES:
        pipeline = simulated(data, size)
        clear(lake)
        for model in ["joint", "masked"]:
            sides = [partial(step, pipeline, model, precision) for precision in PRECISIONS]
            found = in_turn([*sides, *(partial(helper, "peer_network.py", "step", lake, model, mode) for mode in MODES)])
            ours = dict(zip(PRECISIONS, found, strict=False))
            against_fastest(f"{size}, {model} pretraining, per window", ours, found[len(ours) :])

            operations = float(helper("peer_network.py", "operations", lake, model).output)
            for precision in filter(peaks.get, PRECISIONS):
                print(
                    f"  {precision} reaches {operations / ours[precision].seconds / peaks[precision]:.0%} of its peak", flush=True
                )

        on("run", data, lake, "--until", "scores", pipeline=pipeline)
        peers = [partial(helper, "peer_network.py", "score", lake, "e2mo", mode) for mode in MODES]
        scoring, *theirs = in_turn([partial(score, pipeline), *peers])
        against_fastest(f"{size}, scoring, per window", {"f32": scoring}, theirs)
