"""Whether pretraining on other cohorts pays: `pipelines/cohorts.yaml`, with each labelled cohort held out in turn.

Every method is tested on the same people. A figure is the mean subject AUROC over test sets and pretraining seeds. An interval
is the middle 95 % over resamples of people, the same for both sides of a difference; it leaves out the variation from training.
"""

import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
from harness import neurolake, query
from numpy.typing import NDArray

DATA = Path(os.environ.get("NEUROLAKE_TEST_DATA", Path(__file__).parents[2] / "shared/data")).resolve()
PIPELINE = (Path(__file__).parents[1] / "pipelines/cohorts.yaml").read_text().split("  scores:")[0]
COHORTS = ["mumtaz", "adhd", "arithmetic", "bissau"]
# How many labelled people each tested cohort has.
TESTED = {"mumtaz": 54, "adhd": 121}
SEEDS = [0, 1]
FEW = 16
DRAWS = 6
RESAMPLES = 2000

# A step of this size leaves the network as it was drawn.
CONTROLS = """
  drawn: {kind: pretrain, input: windows, objectives: [recording], people: unlabelled, seed: "${pretraining_seed}",
          training: {epochs: 1, max_batches: 1, learning_rate: 1e-12}}
  drawn_vectors: {kind: embeddings, model: drawn, readout: channels}
  untrained: {kind: train, model: logistic, input: drawn_vectors}
  scratch: {kind: train, model: e2mo, input: windows, seed: "${pretraining_seed}"}
"""
BASELINES = ["bands", "untrained", "scratch"]
PRETRAINED = ["probe", "tuned"]
PREDICTIONS = """
    SELECT model, fold, person, max(label) AS label, avg(probability) AS probability
    FROM (SELECT model, fold, subject, probability FROM predictions WHERE role = 'test') JOIN subjects USING (subject)
    GROUP BY 1, 2, 3 ORDER BY 1, 2, 3"""

Floats: TypeAlias = NDArray[np.float64]


@dataclass(frozen=True)
class Pretraining:
    tested: str
    seed: int
    size: str = "tiny"
    # Of the other cohorts, every so-manieth file is read.
    step: int = 1


@dataclass
class TestSet:
    people: list[str]
    labels: NDArray[np.bool_]
    probabilities: Floats


# By regime ("16" or "all") and model.
Results = dict[tuple[str, str], list[TestSet]]


def link_files(folder: Path, pretraining: Pretraining) -> None:
    for cohort in COHORTS:
        files = sorted(path for path in (DATA / cohort).rglob("*") if path.suffix in (".edf", ".mat"))
        # Two files at a time, which in `arithmetic` are one person's.
        step = 1 if cohort == pretraining.tested else pretraining.step
        for path in (path for at, path in enumerate(files) if at // 2 % step == 0):
            link = folder / path.relative_to(DATA)
            link.parent.mkdir(parents=True, exist_ok=True)
            if not link.is_symlink():
                link.symlink_to(path)


def splits(tested: str) -> list[tuple[str, int, str]]:
    """Each split's regime, seed and settings."""
    share = FEW / TESTED[tested]
    few = [(str(FEW), draw, f"{{holdout: [{share}, 0, {1 - share}]}}") for draw in range(DRAWS)]
    return [("all", 0, "{folds: 5, validation: 0}"), *few]


def measure(work: Path, pretraining: Pretraining, models: list[str]) -> tuple[Results, float]:
    """The models' test sets, and the hours that were pretrained on."""
    tested, seed, size, step = pretraining.tested, pretraining.seed, pretraining.size, pretraining.step
    folder = work / f"{tested}-{seed}-{size}-{step}"
    link_files(folder, pretraining)
    (folder / "p.yaml").write_text(f"{PIPELINE}{CONTROLS}  scores: {{kind: score, models: [{', '.join(models)}]}}\n")

    results: Results = {}
    for regime, split_seed, split in splits(tested):
        settings = {"data": folder, "tested": tested, "pretraining_seed": seed, "size": size, "seed": split_seed, "split": split}
        options = [f"--set={name}={value}" for name, value in settings.items()]
        neurolake("run", folder / "p.yaml", "--lake", folder / "lake", "--until", "scores", "--threads", 1, *options)

        rows = query(folder / "lake", PREDICTIONS)
        for model, fold in sorted({(row["model"], row["fold"]) for row in rows}):
            own = [row for row in rows if (row["model"], row["fold"]) == (model, fold)]
            labels = np.array([row["label"] == 1 for row in own])
            test_set = TestSet([row["person"] for row in own], labels, np.array([row["probability"] for row in own]))
            results.setdefault((regime, model), []).append(test_set)

    hours = f"SELECT sum(duration_s) / 3600 AS hours FROM recordings WHERE status = 'ok' AND cohort <> '{tested}'"
    return results, query(folder / "lake", hours)[0]["hours"]


def measure_all(work: Path, pretrainings: list[Pretraining], models: list[str]) -> dict[Pretraining, tuple[Results, float]]:
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return dict(zip(pretrainings, pool.map(lambda one: measure(work, one, models), pretrainings), strict=True))


def aurocs(test_sets: list[TestSet]) -> Floats:
    """The mean AUROC, then that of each resample. A person has the same weight in every test set (Rubin's bootstrap)."""
    people = sorted({person for test_set in test_sets for person in test_set.people})
    weights = np.random.default_rng(0).exponential(size=(RESAMPLES + 1, len(people)))
    weights[0] = 1

    values = []
    for test_set in test_sets:
        own = weights[:, np.searchsorted(people, test_set.people)]
        positive, negative = own[:, test_set.labels], own[:, ~test_set.labels]
        margins = test_set.probabilities[test_set.labels, None] - test_set.probabilities[~test_set.labels]
        wins = (np.sign(margins) + 1) / 2
        values.append(((positive @ wins) * negative).sum(1) / (positive.sum(1) * negative.sum(1)))
    return np.mean(values, axis=0)


def over_cohorts(values: Iterable[Floats]) -> Floats:
    """The cohorts' resamples are independent, so each but the first is put in another order."""
    shifted = [np.concatenate([own[:1], np.roll(own[1:], at)]) for at, own in enumerate(values)]
    return np.mean(shifted, axis=0)


def interval(values: Floats) -> str:
    low, high = np.quantile(values[1:], [0.025, 0.975])
    return f"{values[0]:+.3f} ({low:+.3f} to {high:+.3f})"


def averaged(of_seeds: list[list[TestSet]]) -> list[TestSet]:
    """Each person's mean probability over the seeds."""
    return [
        TestSet(same[0].people, same[0].labels, np.mean([one.probabilities for one in same], axis=0))
        for same in zip(*of_seeds, strict=True)
    ]


def compare_methods(work: Path) -> None:
    models = BASELINES + PRETRAINED
    measured = measure_all(work, [Pretraining(tested, seed) for seed in SEEDS for tested in TESTED], models)

    for regime in [str(FEW), "all"]:
        print(f"{regime} labelled people")
        scores: dict[str, dict[str, Floats]] = {model: {} for model in models}
        for model in models:
            for tested in TESTED:
                of_seeds = [measured[Pretraining(tested, seed)][0][regime, model] for seed in SEEDS]
                scores[model][tested] = np.mean([aurocs(own) for own in of_seeds], axis=0)
                each = ", ".join(f"{aurocs(own)[0]:.3f}" for own in of_seeds)
                together = aurocs(averaged(of_seeds))[0]
                print(f"  {model} on {tested}: {scores[model][tested][0]:.3f} (seeds {each}; averaged {together:.3f})")

        for model in PRETRAINED:
            for baseline in BASELINES:
                gains = {tested: scores[model][tested] - scores[baseline][tested] for tested in TESTED}
                parts = "; ".join(f"{tested} {interval(gain)}" for tested, gain in gains.items())
                print(f"  {model} less {baseline}: {interval(over_cohorts(gains.values()))}; {parts}", flush=True)


def show_growth(work: Path, variants: Iterable[tuple[str, int]] = (("tiny", 16), ("tiny", 4), ("tiny", 1), ("small", 4))) -> None:
    """The probe's gain over band features, by size and hours, for the first seed."""
    for size, step in variants:
        measured = measure_all(work, [Pretraining(tested, SEEDS[0], size, step) for tested in TESTED], ["bands", "probe"])
        hours = " and ".join(f"{own:.1f}" for _, own in measured.values())
        for regime in [str(FEW), "all"]:
            probes = [aurocs(results[regime, "probe"]) for results, _ in measured.values()]
            bands = [aurocs(results[regime, "bands"]) for results, _ in measured.values()]
            gain = over_cohorts(probes) - over_cohorts(bands)
            each = ", ".join(f"{tested} {probe[0]:.3f}" for tested, probe in zip(TESTED, probes, strict=True))
            print(f"{size}, {hours} h, {regime} people: {each}; less bands {interval(gain)}", flush=True)


def transfer(work: Path) -> None:
    compare_methods(work)
    show_growth(work)
