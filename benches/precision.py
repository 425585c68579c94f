"""A whole `tiny` pretraining in bfloat16 against f32, from the same tokenizer and seed, on simulated people."""

import os
from pathlib import Path

from harness import clear, neurolake, query

SUBJECTS = int(os.environ.get("SUBJECTS", "100"))
STAGES = """
  NAME: {kind: pretrain, input: windows, tokenizers: codes, people: unlabelled, training: {precision: NAME}}
  NAME_vectors: {kind: embeddings, model: NAME, readout: channels}
  NAME_probe: {kind: train, model: logistic, input: NAME_vectors}
"""


def precision(folder: Path) -> None:
    lake = folder / "lake"
    clear(lake)
    neurolake("simulate", folder, "--subjects", SUBJECTS, "--unlabelled", 0.6, "--minutes", 1.2)
    text = (folder / "pipeline.yaml").read_text().split("  features:")[0]
    text += "  codes: {kind: tokenizer, input: windows, modality: eeg, people: unlabelled}"
    text += "".join(STAGES.replace("NAME", name) for name in ["f32", "bf16"])
    (folder / "precision.yaml").write_text(text + "  scores: {kind: score, models: [f32_probe, bf16_probe]}\n")
    neurolake("run", folder / "precision.yaml")

    for name in ["f32", "bf16"]:
        log = f"SELECT value FROM training_log WHERE model = '{name}' AND measure = 'validation_loss' ORDER BY epoch DESC"
        auroc = f"SELECT level, value FROM metrics WHERE model = '{name}_probe' AND metric = 'auroc' AND task IS NULL ORDER BY 1"
        levels = ", ".join(f"{row['level']} {row['value']:.4f}" for row in query(lake, auroc))
        print(f"{name}: last validation loss {query(lake, log)[0]['value']:.4f}; probe AUROC by {levels}", flush=True)
