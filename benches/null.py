"""How often the statistics find an effect in generated cohorts that have none, and in some that have a strong one."""

import os
import shutil
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from harness import neurolake, query
from make_edf import RATE, header
from scipy.stats import binomtest

COHORTS = int(os.environ.get("COHORTS", "300"))
PEOPLE, CHANNELS = 40, 6
BAND_EDGES_HZ = [4, 8, 13, 30]
PIPELINE = r"""
vars: {data: .}
lake: ${data}/lake
sources:
  eeg: {root: '${data}/eeg', match: '(?<subject>p\d+)\.edf$'}
labels: {file: '${data}/sheet.csv', positive: 1, negative: 0}
split: {folds: 5}
stages:
  windows: {kind: windows, length: 2s}
  features: {kind: features, input: windows, compute: [differential_entropy]}
  logistic: {kind: train, model: logistic, input: features}
  scores: {kind: score, models: logistic}
"""
NETWORK = """\
  eegnet: {kind: train, model: eegnet, input: windows, filters: 4, filter_length: 125ms,
           training: {epochs: 20, batch_size: 16, learning_rate: 0.02, patience: 0}}
  more: {kind: score, models: eegnet}
"""
VERDICTS = """
    SELECT model || ' beats chance' AS name, severity = 'info' AS said FROM audit WHERE kind = 'permutation'
    UNION ALL SELECT model || ' has an interval without 0.5', ci_low > 0.5 OR ci_high < 0.5 FROM metrics
              WHERE level = 'subject' AND metric = 'auroc'
    UNION ALL SELECT 'a confound is warned of', bool_or(severity <> 'info' AND kind <> 'permutation') FROM audit"""


def write_cohort(folder: Path, seed: int, effect: float) -> None:
    """Pink noise, in which each person has their own power in each band and channel. `effect` raises the positives' theta
    by that many standard deviations. Lengths, mains noise and the sheet's columns vary, and have nothing to do with the label."""
    random = np.random.default_rng(seed)
    (folder / "eeg").mkdir(parents=True)
    sheet = "subject,label,age,sex,site\n"
    for person in range(PEOPLE):
        label, seconds = person % 2, int(random.integers(4, 7))
        sheet += f"p{person},{label},{random.integers(18, 70)},{random.choice(['f', 'm'])},{random.choice(['a', 'b', 'c'])}\n"

        traits = random.normal(size=(CHANNELS, len(BAND_EDGES_HZ) + 1))
        traits[:, 1] += effect * label
        hz = np.fft.rfftfreq(seconds * RATE, 1 / RATE)
        gains = np.exp(0.3 * traits[:, np.digitize(hz, BAND_EDGES_HZ)]) / np.sqrt(np.maximum(hz, 1))
        gains[:, hz == 50] *= random.uniform(1, 20)
        signals = np.fft.irfft(np.fft.rfft(random.normal(0, 500, (CHANNELS, seconds * RATE))) * gains)

        records = signals.astype("<i2").reshape(CHANNELS, seconds, RATE).swapaxes(0, 1)
        (folder / f"eeg/p{person}.edf").write_bytes(header(seconds, CHANNELS) + records.tobytes())
    (folder / "sheet.csv").write_text(sheet)


def verdicts_on(folder: Path, effect: float, seed: int) -> dict[str, bool]:
    """A third of the cohorts also train a network."""
    own = folder / f"null-{seed}"
    write_cohort(own, seed, effect)
    (own / "p.yaml").write_text(f"seed: {seed}{PIPELINE}{'' if seed % 3 else NETWORK}")
    neurolake("run", own / "p.yaml", "--set", f"data={own}")
    rows = query(own / "lake", VERDICTS)
    shutil.rmtree(own)
    return {row["name"]: row["said"] for row in rows}


def null(folder: Path) -> None:
    for effect, cohorts in [(0.0, COHORTS), (2.0, max(COHORTS // 25, 1))]:
        verdicts: dict[str, list[bool]] = defaultdict(list)
        # So small a run mostly waits for the disk.
        with ThreadPoolExecutor(4) as pool:
            for found in pool.map(partial(verdicts_on, folder, effect), range(cohorts)):
                for name, verdict in found.items():
                    verdicts[name].append(verdict)

        print(f"effect {effect}")
        for name, said in sorted(verdicts.items()):
            low, high = binomtest(sum(said), len(said)).proportion_ci()
            print(f"  {name}: {sum(said)} of {len(said)}, {np.mean(said):.1%} ({low:.1%} to {high:.1%})", flush=True)
