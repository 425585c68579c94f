"""MiniLM against `transformers`, and ResNet-18 against `timm`, on their published weights. Each peer also checks the results."""

from functools import partial
from pathlib import Path

from harness import Measured, clear, compare, helper, in_turn, neurolake
from pretrained import DATA, RESNET

MINILM = "sentence-transformers/all-MiniLM-L6-v2"


def encoders(work: Path) -> None:
    lake, pipeline = work / "lake", work / "encoders.yaml"
    texts = f"transcript: {{root: {DATA}/depression-text, match: 'answers.csv', sheet: {{subject: subject, text: text}}}}"
    sound = f"audio: {{root: {DATA}/librispeech, match: '(?<subject>[^/]+)\\.flac$'}}"

    def ours() -> Measured:
        clear(lake / "encoded")
        return neurolake("run", pipeline, "--lake", lake)

    for source, length, kind, weights in [(texts, "1h", "text_embeddings", MINILM), (sound, "3s", "resnet", RESNET)]:
        pipeline.write_text(f"""
sources: {{{source}}}
stages:
  windows: {{kind: windows, length: {length}}}
  encoded: {{kind: {kind}, input: windows, weights: {weights}}}
""")
        clear(lake)
        ours()
        measured = in_turn([ours, partial(helper, "peer_encoders.py", kind, lake, weights)])
        compare(f"{weights}, {measured[1].output.splitlines()[0]}", *measured)
