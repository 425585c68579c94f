"""Every network through wgpu against the CPU. `make test-gpu` runs it, on Mesa's software Vulkan."""

from pathlib import Path

from conftest import differences, largest_difference

TRAINING = "training: {epochs: 2, max_batches: 1, batch_size: 4, learning_rate: 0.001}"
STAGES = f"""
  eeg_codes: {{kind: tokenizer, input: windows, modality: eeg, codebook: 8, {TRAINING}}}
  eye_codes: {{kind: tokenizer, input: windows, modality: eye, codebook: 8, {TRAINING}}}
  joint: {{kind: pretrain, input: windows, tokenizers: [eeg_codes, eye_codes], {TRAINING}}}
  e2mo: {{kind: train, model: e2mo, input: windows, from: joint, {TRAINING}}}
  graph: {{kind: features, input: windows, compute: [differential_entropy, mutual_information, correlation]}}
  mddnet: {{kind: train, model: mddnet, input: windows, {TRAINING}}}
  eegnet: {{kind: train, model: eegnet, input: windows, {TRAINING}}}
  elpg: {{kind: train, model: elpg_dtfs, input: graph, sequence: 2, {TRAINING}}}
  interview: {{kind: train, model: interview_transformer, input: windows, {TRAINING}}}
  scores: {{kind: score, models: [e2mo, mddnet, eegnet, elpg, interview]}}
"""


def test_wgpu_trains_and_scores_as_the_cpu_does(neurolake):
    neurolake("simulate", ".", "--subjects", 6, "--minutes", 0.2, "--unlabelled", 0)
    head = (neurolake.folder / "pipeline.yaml").read_text().split("  features:")[0]
    (neurolake.folder / "p.yaml").write_text(head.replace("folds: ${folds}", "holdout: [0.4, 0.3, 0.3]") + STAGES)
    software = str(next(Path("/usr/share/vulkan/icd.d").glob("lvp_icd*.json")))
    neurolake("run", "p.yaml", "--lake", "cpu")
    neurolake("run", "p.yaml", "--lake", "gpu", "--device", "wgpu", VK_ICD_FILENAMES=software)
    for row in neurolake.sql("gpu", "SELECT model FROM models ORDER BY 1"):
        losses, weights = differences(neurolake, "cpu", "gpu", row["model"])
        print(f"{row['model']}: losses differ by {losses:.1e}, weights by {weights:.1e}")
        # Adam turns a gradient that is only rounding error into a whole step, so later losses are further apart than the first.
        first = f"SELECT value FROM training_log WHERE model = '{row['model']}' AND epoch = 1 AND measure = 'loss'"
        assert largest_difference(neurolake.numbers("gpu", first), neurolake.numbers("cpu", first)) <= 1e-4 and losses < 1e-2
    scores = [
        neurolake.numbers(lake, "SELECT probability FROM predictions ORDER BY model, subject, window_index")
        for lake in ("cpu", "gpu")
    ]
    worst = largest_difference(*scores)
    print(f"probabilities differ by {worst:.1e}")
    assert worst < 1e-3

    status, _, err = neurolake.attempt("run", "p.yaml", "--device", "wgpu:7", VK_ICD_FILENAMES=software)
    assert status == 1 and "no such device" in err, err
