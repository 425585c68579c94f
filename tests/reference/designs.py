"""Writes designs.safetensors: what scikit-learn, SciPy and neuroCombat make of generated classes, scores and sites."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from neuroCombat import neuroCombat
from safetensors.numpy import save_file
from scipy import stats
from sklearn import metrics
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.preprocessing import StandardScaler

PEOPLE = 60
FOLDS = [np.arange(PEOPLE) % 3 == fold for fold in range(3)]
random = np.random.default_rng(0)


def single(values):
    """As the file will hold them."""
    return np.asarray(values, np.float32).astype(float)


def classes(rows):
    truths = np.digitize(rows[:, 0] + rows[:, 1] + random.normal(size=PEOPLE), [0.0, 1.5])
    model = LogisticRegression(C=0.1, class_weight="balanced", tol=1e-10, max_iter=1000)
    predicted = single(model.fit(rows, truths).predict_proba(rows))
    decided, each = predicted.argmax(1), np.eye(3)[truths]

    def within_folds(own):
        pairs = [each[fold, own].sum() * (1 - each[fold, own]).sum() for fold in FOLDS]
        return np.average([metrics.roc_auc_score(each[fold, own], predicted[fold, own]) for fold in FOLDS], weights=pairs)

    values = [
        metrics.balanced_accuracy_score(truths, decided),
        metrics.roc_auc_score(truths, predicted, multi_class="ovr"),
        metrics.average_precision_score(each, predicted),
        metrics.accuracy_score(truths, decided),
        metrics.precision_score(truths, decided, average="macro"),
        metrics.recall_score(truths, decided, average="macro"),
        np.mean([metrics.recall_score(truths != own, decided != own) for own in range(3)]),
        metrics.f1_score(truths, decided, average="macro"),
        metrics.brier_score_loss(truths, predicted),
        np.mean([within_folds(own) for own in range(3)]),
    ]
    return {"classes_truths": truths, "classes_predicted": predicted, "classes_metrics": values}


def score(rows):
    truths = np.round(12 + 4 * rows[:, 0] - 2 * rows[:, 2] + 3 * random.normal(size=PEOPLE))
    predicted = single(Ridge(alpha=10).fit(rows, truths).predict(rows))
    covariance = np.cov(truths, predicted, bias=True)
    centred = [np.concatenate([own[fold] - own[fold].mean() for fold in FOLDS]) for own in (truths, predicted)]
    values = [
        metrics.mean_absolute_error(truths, predicted),
        metrics.root_mean_squared_error(truths, predicted),
        metrics.r2_score(truths, predicted),
        2 * covariance[0, 1] / (covariance.trace() + (truths.mean() - predicted.mean()) ** 2),
        stats.pearsonr(truths, predicted).statistic,
        stats.pearsonr(*centred).statistic,
    ]
    return {"score_truths": truths, "score_predicted": predicted, "score_metrics": values}


def combat():
    sites = np.repeat([0, 1, 2], [30, 20, 10])
    age, sex = single(random.normal(40 + 5 * sites, 10)), random.integers(2, size=PEOPLE)
    shifts, scales = random.normal(size=(3, 8)), random.uniform(0.5, 2, size=(3, 8))
    rows = single(5 + shifts[sites] + scales[sites] * random.normal(size=(PEOPLE, 8)) + (0.05 * age + sex)[:, None])
    sheet = pd.DataFrame({"site": sites, "age": age, "sex": sex})

    # neuroCombat still uses this alias, which NumPy has dropped.
    np.int = int
    return {
        "combat_rows": rows,
        "combat_sites": sites,
        "combat_covariates": np.stack([age, sex, 1 - sex], 1),
        "combat_plain": neuroCombat(rows.T, sheet[["site"]], "site")["data"].T,
        "combat_adjusted": neuroCombat(rows.T, sheet, "site", categorical_cols=["sex"], continuous_cols=["age"])["data"].T,
    }


def fisher():
    tables = [[20, 20, 0, 40], [3, 9, 5, 4], [1, 30, 1, 28], [0, 5, 0, 7]]
    return {"fisher_tables": tables, "fisher": [stats.fisher_exact(np.reshape(own, (2, 2))).pvalue for own in tables]}


if __name__ == "__main__":
    raw = single(random.normal(3, 2, size=(PEOPLE, 5)))
    standard = StandardScaler().fit_transform(raw)
    everything = {"rows": raw} | classes(standard) | score(standard) | combat() | fisher()
    arrays = {name: np.ascontiguousarray(np.atleast_2d(values), np.float32) for name, values in everything.items()}
    save_file(arrays, Path(__file__).with_suffix(".safetensors"), metadata={"neurolake": json.dumps({"format_version": 1})})
