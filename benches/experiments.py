"""The experiments that docs/results.md reports: `experiments.py [NAME ...]`.

Those in this file are on simulated cohorts.
"""

import statistics
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from harness import clear, neurolake, query
from null import null
from precision import precision
from pretrained import answers, fusion, mddnet, recognition
from recipes import recipes
from transfer import transfer

PIPELINES = Path(__file__).parents[1] / "pipelines"
AUROC = "SELECT model || ' ' || level AS name, value FROM metrics WHERE metric = 'auroc' AND task IS NULL"
TUNING = "kind: train, model: e2mo, input: windows, training: {epochs: 6, batch_size: 16}"
PRETRAIN = 'kind: pretrain, input: windows, people: "${people}"'
JOINT = PRETRAIN + ", from: eeg_pretrained, training: {epochs: 7, batch_size: 16, windows_per_subject: 8}"
# As `make demo` has them: 40 labelled people, and 60 to pretrain on.
DEMO = ("--subjects", 100, "--unlabelled", 0.6)
BOTH = "tokenizers: [eeg_tokenizer, eye_tokenizer]"
# The rows of the paper's Table 6, after the first.
ABLATIONS = ["masked, contrast", "contrast, matching", "contrast", "masked"]


def simulate(folder: Path, seed: int, *options: object) -> str:
    """Simulates a cohort, and returns its pipeline without the `score` stage."""
    clear(folder / "lake")
    neurolake("simulate", folder, "--seed", seed, *options)
    return (folder / "pipeline.yaml").read_text().split("  scores:")[0]


def run(folder: Path, pipeline: str, seed: int, *options: str) -> None:
    (folder / "experiment.yaml").write_text(pipeline)
    neurolake("run", folder / "experiment.yaml", "--set", f"seed={seed}", *options)


def collect(results: dict[str, list[float]], folder: Path, sql: str) -> None:
    for row in query(folder / "lake", sql):
        results[row["name"]].append(row["value"])


def show(results: dict[str, list[float]]) -> None:
    for name, values in sorted(results.items()):
        print(f"{name}: mean {statistics.mean(values):.3f} of {', '.join(f'{value:.3f}' for value in values)}", flush=True)


def leaks(folder: Path) -> None:
    """No class effect. How easily people are told apart is the share of windows nearest to their own person's mean."""
    nearest = """
        WITH f AS (SELECT subject, window_index AS w, channel, de_theta AS t, de_alpha AS a, de_beta AS b, de_gamma AS g
                   FROM features WHERE channel <> 'eye'),
             m AS (SELECT subject, channel, avg(t) AS t, avg(a) AS a, avg(b) AS b, avg(g) AS g
                   FROM f WHERE w < 8 GROUP BY 1, 2),
             far AS (SELECT f.subject, w, m.subject AS guess,
                            sum(pow(f.t - m.t, 2) + pow(f.a - m.a, 2) + pow(f.b - m.b, 2) + pow(f.g - m.g, 2)) AS distance
                     FROM f JOIN m USING (channel) WHERE w >= 8 GROUP BY 1, 2, 3)
        SELECT 'people identified' AS name, avg(CAST(subject = guess AS INT)) AS value
        FROM (SELECT subject, first_value(guess ORDER BY distance) AS guess FROM far GROUP BY subject, w)"""
    results: dict[str, list[float]] = defaultdict(list)
    for seed in range(5):
        pipeline = simulate(folder, seed, "--effect", 0, "--minutes", 1)
        pipeline += f"  e2mo_scratch: {{{TUNING}}}\n  scores: {{kind: score, models: [baseline, e2mo, e2mo_scratch]}}\n"
        run(folder, pipeline, seed, "--set", "folds=2")
        collect(results, folder, AUROC)
        collect(results, folder, nearest)
    show(results)


def tuned_from(folder: Path, pretrainings: dict[str, str]) -> None:
    """The demo on short recordings, and beside it a model that is fine-tuned from each of these pretrainings."""
    results: dict[str, list[float]] = defaultdict(list)
    for seed in range(3):
        pipeline = simulate(folder, seed, "--minutes", 1.2, *DEMO) + f"  scratch: {{{TUNING}}}\n"
        for name, settings in pretrainings.items():
            pipeline += f"  on_{name}: {{{settings}}}\n  {name}: {{{TUNING}, from: on_{name}}}\n"
        run(folder, pipeline + f"  scores: {{kind: score, models: [baseline, e2mo, scratch, {', '.join(pretrainings)}]}}\n", seed)
        collect(results, folder, AUROC)
    show(results)


def modalities(folder: Path) -> None:
    """Each modality alone, pretrained for as many epochs as it is in the joint model."""
    eeg = PRETRAIN + ", tokenizers: eeg_tokenizer, from: eeg_pretrained, objectives: masked"
    eye = PRETRAIN + ", tokenizers: eye_tokenizer"
    training = ", training: {epochs: 7, batch_size: 16}"
    tuned_from(folder, {"eeg_only": eeg + training, "eye_only": eye + training})


def ablation(folder: Path) -> None:
    """The paper's Table 6."""
    tuned_from(folder, {own.replace(", ", "_"): f"{JOINT}, {BOTH}, objectives: [{own}]" for own in ABLATIONS})


def control(folder: Path) -> None:
    """The demo's stages pretrained in each fold, and measured on its test people, with true and with shuffled pairs."""
    results: dict[str, list[float]] = defaultdict(list)
    run(folder, simulate(folder, 0) + f"  shuffled: {{{JOINT}, {BOTH}, shuffle_pairs: true}}\n", 0)
    measures = (
        "SELECT model || ' ' || measure AS name, value FROM training_log WHERE measure LIKE 'test%' AND measure NOT LIKE '%loss'"
    )
    collect(results, folder, measures + " ORDER BY fold")
    show(results)


def speech(folder: Path) -> None:
    """Both speech pipelines, with the planted effect on one cohort and without it on five."""
    offsets = """SELECT measure AS name, avg(value) AS value FROM training_log
                 WHERE measure = 'validation_synchronisation_accuracy' AND epoch = 20 GROUP BY 1"""
    for effect, seeds in [(1, 1), (0, 5)]:
        results: dict[str, list[float]] = defaultdict(list)
        for seed in range(seeds):
            simulate(folder, seed, "--effect", effect, "--minutes", 1, "--subjects", 40, "--unlabelled", 0)
            for name, settings in [
                ("interview-transformer", []),
                ("spectrogram-fusion", ["weights=random", "channels=[F3, F4]"]),
            ]:
                options = [f"--set={setting}" for setting in [f"data={folder}", "folds=2", *settings]]
                run(folder, (PIPELINES / f"{name}.yaml").read_text(), seed, "--lake", str(folder / "lake"), *options)
                collect(results, folder, f"{AUROC} AND level = 'subject' UNION ALL {offsets}")
                clear(folder / "lake")
        print(f"effect {effect}")
        show(results)


if __name__ == "__main__":
    real = [transfer, recipes, answers, recognition, fusion, mddnet]
    experiments = {
        experiment.__name__: experiment for experiment in [*real, null, leaks, modalities, ablation, control, speech, precision]
    }
    with tempfile.TemporaryDirectory() as work:
        for chosen in sys.argv[1:] or experiments:
            experiments[chosen](Path(work))
