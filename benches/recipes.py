"""Compares pretraining recipes on validation people: `arithmetic`, which the transfer experiment never tests on.

Each recipe is pretrained on a third of the other three cohorts, whose labels are not read. A probe then tells rest from mental
arithmetic, for people whom it has not seen. `identity` is the AUROC with which the cosine of two recordings' vectors says that
they are one person's: a label of a person can only depend on what lasts from one recording to the next.
"""

from pathlib import Path

import numpy as np
from deltalake import DeltaTable
from harness import neurolake
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import StandardScaler, normalize
from transfer import PIPELINE, Floats, Pretraining, link_files

# What each recipe changes. The first three differ only by chance.
RECIPES = {
    "default": "seed: 0",
    "default_seed_1": "seed: 1",
    "default_seed_2": "seed: 2",
    "untrained": "objectives: [recording], training: {epochs: 1, max_batches: 1, learning_rate: 1e-12}",
    "masked_alone": "objectives: [masked]",
    "recording_alone": "objectives: [recording]",
    "fewer_epochs": "training: {epochs: 5}",
    "slower": "training: {learning_rate: 0.0005}",
    "larger_batch": "training: {batch_size: 96}",
    "more_hidden": "mask: 0.75",
}
# Networks whose vectors one probe reads together.
SIDE_BY_SIDE = [["default", "default_seed_1", "default_seed_2"], ["masked_alone", "recording_alone"]]
STEP = 3
DRAWS = 200
# Of 36, each with both recordings.
TRAINING_PEOPLE = [8, 28]
C = 0.1


def pipeline(name: str) -> str:
    """Each recording of `arithmetic` is a labelled subject, which keeps the cohort out of pretraining."""
    text = PIPELINE.split("  pretrained:")[0].replace("(?<subject>\\d+)_(?<task>\\d)", "(?<subject>\\d+_(?<label>\\d))")
    text = text.replace("[MDD, ADHD]", "['2']").replace("[H, Control]", "['1']")
    return f"""{text}
  {name}: {{kind: pretrain, input: windows, tokenizers: [tokenizer], people: unlabelled, {RECIPES[name]}}}
  vectors: {{kind: embeddings, model: {name}, readout: channels}}
"""


def mean_vectors(folder: Path, name: str) -> Floats:
    """By person, then rest and arithmetic."""
    (folder / "p.yaml").write_text(pipeline(name))
    options = ["--lake", folder / "lake", "--until", "vectors", "--set", f"data={folder}", "--set", "tested=arithmetic"]
    neurolake("run", folder / "p.yaml", *options, "--threads", 1)

    recordings = DeltaTable(folder / "lake/recordings").to_pyarrow_table(filters=[("cohort", "=", "arithmetic")])
    subjects = sorted(recordings["subject"].to_pylist())
    table = DeltaTable(folder / "lake/vectors").to_pyarrow_table(filters=[("subject", "in", subjects)])
    owners = np.array(table["subject"].to_pylist())
    vectors = table["eeg_embedding"].combine_chunks().flatten().to_numpy().reshape(len(owners), -1)
    return np.array([vectors[owners == subject].mean(0) for subject in subjects]).reshape(len(subjects) // 2, 2, -1)


def probe(vectors: Floats, people: int) -> float:
    random = np.random.default_rng(0)
    values = []
    for _ in range(DRAWS):
        parts = np.split(random.permutation(vectors), [people])
        train, test = (part.reshape(-1, vectors.shape[2]) for part in parts)
        scaler = StandardScaler().fit(train)
        model = LogisticRegression(C=C).fit(scaler.transform(train), np.arange(len(train)) % 2)
        values.append(roc_auc_score(np.arange(len(test)) % 2, model.decision_function(scaler.transform(test))))
    return float(np.mean(values))


def identity(vectors: Floats) -> float:
    rest, arithmetic = (normalize(StandardScaler().fit_transform(vectors[:, task])) for task in range(2))
    return float(roc_auc_score(np.eye(len(vectors)).ravel(), (rest @ arithmetic.T).ravel()))


def describe(vectors: Floats) -> str:
    probes = [f"{people} people {probe(vectors, people):.3f}" for people in TRAINING_PEOPLE]
    return ", ".join([*probes, f"identity {identity(vectors):.3f}"])


def recipes(work: Path) -> None:
    link_files(work, Pretraining("arithmetic", seed=0, step=STEP))
    vectors = {}
    for name in RECIPES:
        vectors[name] = mean_vectors(work, name)
        print(f"{name}: {describe(vectors[name])}", flush=True)

    for names in SIDE_BY_SIDE:
        together = np.concatenate([vectors[name] for name in names], axis=2)
        print(f"{' and '.join(names)}: {describe(together)}")
