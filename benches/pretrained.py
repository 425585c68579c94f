"""The experiments on real data with pretrained models or a paper's recipe. All but `mddnet` download a model."""

import json
import os
import re
import statistics
import sys
from collections import defaultdict
from pathlib import Path

from harness import clear, neurolake, query

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("NEUROLAKE_TEST_DATA", ROOT.parent / "shared/data")).resolve()
RESNET = "timm/resnet18.a1_in1k"
SEEDS = 3


def over_seeds(pipeline: Path, lake: Path, metrics: list[str], *settings: str, seeds: int = SEEDS) -> None:
    """Each seed has other folds. They share the lake, so that nothing frozen is computed twice."""
    clear(lake)
    results: dict[str, list[float]] = defaultdict(list)
    for seed in range(seeds):
        neurolake("run", pipeline, "--lake", lake, *(f"--set={setting}" for setting in [f"seed={seed}", *settings]))
        for row in query(lake, "SELECT * FROM metrics WHERE task IS NULL"):
            if row["metric"] in metrics:
                results[f"{row['model']}, {row['level']} {row['metric']}"].append(row["value"])
    for name, values in sorted(results.items()):
        print(f"{name}: mean {statistics.mean(values):.3f} of {', '.join(f'{value:.3f}' for value in values)}", flush=True)


def answers(folder: Path) -> None:
    over_seeds(ROOT / "pipelines/answers.yaml", folder / "lake", ["auroc", "r", "mae"], f"data={DATA}/depression-text")


def mddnet(folder: Path) -> None:
    over_seeds(ROOT / "pipelines/mddnet.yaml", folder / "lake", ["auroc", "accuracy"], f"data={DATA}/mumtaz", seeds=1)


def fusion(folder: Path) -> None:
    """Spectrogram fusion's EEG branch on Mumtaz, and its audio branch on the sex of speakers."""
    mumtaz = rf"""
sources: {{eeg: {{root: {DATA}/mumtaz, match: '(?<label>H|MDD) +S(?<id>\d+) +EC\.edf$', subject: '{{label}}-{{id}}'}}}}
labels: {{positive: MDD, negative: H}}
split: {{folds: 5}}
stages:
  windows: {{kind: windows, length: 170s, eeg: [notch: 50, bandpass: [0.4, 45]]}}
  features: {{kind: features, input: windows, compute: differential_entropy}}"""
    speech = rf"""
sources: {{audio: {{root: {DATA}/speech, match: '(?<subject>\d+)/\d+\.WAV$'}}}}
labels: {{file: {DATA}/speech/speakers.csv, subject: speaker, column: sex, positive: f, negative: m}}
split: {{folds: 4}}
stages:
  windows: {{kind: windows, length: 2s, audio: [loudness: -26]}}
  features: {{kind: features, input: windows, compute: speech}}"""
    models = f"""
  imagenet_images: {{kind: resnet, input: windows, weights: {RESNET}}}
  random_images: {{kind: resnet, input: windows, weights: random}}
  imagenet: {{kind: train, model: spectrogram_fusion, input: imagenet_images}}
  random: {{kind: train, model: spectrogram_fusion, input: random_images}}
  baseline: {{kind: train, model: logistic, input: features}}
  scores: {{kind: score, models: [imagenet, random, baseline]}}
vars: {{seed: 0}}
seed: ${{seed}}
"""
    for name, head in [("speech", speech), ("mumtaz", mumtaz)]:
        print(name)
        (folder / "fusion.yaml").write_text(head + models)
        over_seeds(folder / "fusion.yaml", folder / "lake", ["auroc"])


def words(text: str) -> list[str]:
    """Case and punctuation do not count. Spellings do, so `Mr.` for `mister` is an error."""
    return re.findall(r"\w+(?:'\w+)*", text.lower())


def edit_distance(said: list[str], heard: list[str]) -> int:
    row = list(range(len(heard) + 1))
    for at, word in enumerate(said, 1):
        above, row = row, [at]
        for column, other in enumerate(heard):
            row.append(min(above[column] + (word != other), above[column + 1] + 1, row[-1] + 1))
    return row[-1]


def recognition(folder: Path) -> None:
    """Whisper's word error rate. A recording without a transcript counts as all its words lost."""
    command = [sys.executable, str(ROOT / "examples/recognise.py"), "--model", "openai/whisper-tiny", "--language", "en"]
    (folder / "recognition.yaml").write_text(rf"""
sources: {{audio: {{root: {DATA}/librispeech, match: '(?<subject>[^/]+)\.flac$'}}}}
stages:
  windows: {{kind: windows, length: 1s, transcribe: {{command: {json.dumps(command)}, resident: true}}}}
""")
    clear(folder / "lake")
    neurolake("run", folder / "recognition.yaml", "--lake", folder / "lake")

    heard: dict[str, list[str]] = defaultdict(list)
    for row in query(folder / "lake", "SELECT subject, text FROM windows_transcripts ORDER BY start_s, end_s"):
        heard[row["subject"]] += words(row["text"])
    lines = (line.split("\t") for line in (DATA / "librispeech/transcripts.tsv").read_text().splitlines())
    said = {name: words(text) for name, text in lines}
    errors, total = sum(edit_distance(said[name], heard[name]) for name in said), sum(map(len, said.values()))
    print(f"word error rate {errors / total:.1%}: {errors} of {total} words, in {len(said)} recordings")
