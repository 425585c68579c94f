"""Several ranks under Open MPI, on loopback, against one."""

import os
import shutil
import signal
import time
from pathlib import Path

import pytest
from conftest import differences

JOINT = """
  eeg_codes: {kind: tokenizer, input: windows, modality: eeg, training: {epochs: 1}}
  eye_codes: {kind: tokenizer, input: windows, modality: eye, training: {epochs: 1}}
  joint:
    kind: pretrain
    input: windows
    tokenizers: [eeg_codes, eye_codes]
    training: {epochs: EPOCHS, max_batches: 1, batch_size: 16, learning_rate: 0.0005}
"""


def mpirun(ranks, transport="vader"):
    loopback = "--mca oob_tcp_if_include lo --mca btl_tcp_if_include lo --mca pml ob1 --mca btl"
    return f"mpirun -n {ranks} --oversubscribe --bind-to none --allow-run-as-root {loopback} self,{transport}".split()


def pipeline(neurolake, stages):
    neurolake("simulate", ".", "--subjects", 10, "--minutes", 0.6)
    head = (neurolake.folder / "pipeline.yaml").read_text().split("  features:")[0]
    (neurolake.folder / "p.yaml").write_text(head.replace("folds: ${folds}", "holdout: [0.5, 0.25, 0.25]") + stages)
    return ("run", "p.yaml", "--threads", 1, "--lake")


def with_tokenizers(neurolake, epochs, *lakes):
    run = pipeline(neurolake, JOINT.replace("EPOCHS", str(epochs)))
    for stage in ["eeg_codes", "eye_codes"]:
        neurolake(*run, "one", "--until", stage)
    for lake in lakes:
        shutil.copytree(neurolake.folder / "one", neurolake.folder / lake)
    neurolake(*run, "one")
    return run


@pytest.mark.parametrize("transport", ["vader", "tcp"])
def test_two_ranks_of_8_windows_follow_one_of_16_for_20_steps(neurolake, transport):
    run = with_tokenizers(neurolake, 20, "two")
    out = neurolake(*run, "two", launcher=mpirun(2, transport))
    assert out.count("recordings of") == 1
    terms = neurolake.sql("two", "SELECT measure FROM training_log WHERE model = 'joint' AND epoch = 20")
    assert {"eeg_masked_loss", "eye_masked_loss", "contrast_loss", "matching_loss"} <= {row["measure"] for row in terms}
    losses, weights = differences(neurolake, "one", "two", "joint")
    print(f"{transport}: losses differ by {losses:.1e}, weights by {weights:.1e}")
    assert losses < 1e-4 and 0 < weights < 1e-4


def test_ranks_that_exchange_during_the_backward_pass_get_the_weights_of_those_that_wait(neurolake):
    """Only ranks with several threads overlap the two, and only for a network of several buckets."""
    training = "training: {epochs: 1, max_batches: 4, batch_size: 4, accumulate: 2}"
    *run, _, _, _ = pipeline(
        neurolake,
        f"""
  codes: {{kind: tokenizer, input: windows, codebook: 16, {training}}}
  joint: {{kind: pretrain, input: windows, size: small, tokenizers: codes, objectives: [masked, contrast], {training}}}
""",
    )
    for threads in [1, 2]:
        neurolake(*run, "--threads", threads, "--lake", f"lake{threads}", launcher=mpirun(2, "tcp"))

    (model,) = neurolake.sql("lake2", "SELECT weights FROM models WHERE model = 'joint'")
    assert (neurolake.folder / "lake2" / model["weights"]).stat().st_size > 4 << 20
    assert max(differences(neurolake, "lake1", "lake2", "joint")) == 0


def test_every_kind_of_stage_takes_uneven_and_empty_shards(neurolake):
    training = "training: {epochs: 2, max_batches: 3, batch_size: 2, accumulate: 2, learning_rate: 0.0002}"
    run = pipeline(
        neurolake,
        f"""
  features: {{kind: features, input: windows, compute: differential_entropy}}
  baseline: {{kind: train, model: logistic, input: features}}
  codes: {{kind: tokenizer, input: windows, codebook: 16, {training}}}
  joint: {{kind: pretrain, input: windows, tokenizers: codes, objectives: [masked, contrast, matching], {training}}}
  e2mo: {{kind: train, model: e2mo, input: windows, from: joint, {training.replace("size: 2", "size: 7")}}}
  scores: {{kind: score, models: [baseline, e2mo]}}
""",
    )
    neurolake(*run, "one")
    neurolake(*run, "three", launcher=mpirun(3))
    for model in ["baseline", "codes", "joint", "e2mo"]:
        assert max(differences(neurolake, "one", "three", model)) < 1e-3, model
    assert " ran " not in neurolake(*run, "three", launcher=mpirun(2))
    status, _, err = neurolake.attempt("run", "absent.yaml", launcher=mpirun(2))
    assert status == 2 and err.count("absent.yaml") == 1, err


def test_a_killed_rank_ends_the_job_and_three_ranks_resume_it(neurolake):
    run = with_tokenizers(neurolake, 30, "resumed")
    job = neurolake.start(*run, "resumed", launcher=mpirun(2), NEUROLAKE_CHECKPOINT_SECONDS="0.3")
    while not list(neurolake.folder.glob("resumed/_weights/joint/*/*.checkpoint.safetensors")):
        assert job.poll() is None
        time.sleep(0.01)
    ranks = [int(pid) for file in Path(f"/proc/{job.pid}/task").glob("*/children") for pid in file.read_text().split()]
    assert len(ranks) == 2
    os.kill(max(ranks), signal.SIGKILL)
    killed = time.monotonic()
    job.communicate(timeout=60)
    print(f"the job ended {time.monotonic() - killed:.1f} s after the kill")
    assert job.returncode != 0

    status, _, err = neurolake.attempt(*run, "resumed", launcher=mpirun(3))
    assert status == 0 and "resuming in epoch" in err, err
    assert max(differences(neurolake, "one", "resumed", "joint")) < 1e-3


def test_two_ranks_embed_as_one_does(neurolake):
    once = "training: {epochs: 1, max_batches: 1, batch_size: 4}"
    run = pipeline(
        neurolake,
        f"""
  codes: {{kind: tokenizer, input: windows, codebook: 16, {once}}}
  masked: {{kind: pretrain, input: windows, tokenizers: codes, {once}}}
  vectors: {{kind: embeddings, model: masked}}
""",
    )
    neurolake(*run, "one", "--until", "masked")
    shutil.copytree(neurolake.folder / "one", neurolake.folder / "two")
    neurolake(*run, "one")
    neurolake(*run, "two", launcher=mpirun(2))

    # A second file shows that there was a partition for the second rank.
    assert len(list(neurolake.folder.glob("two/vectors/*.parquet"))) > 1
    vectors = "SELECT * FROM vectors ORDER BY recording_id, window_index"
    assert neurolake.csv("two", vectors) == neurolake.csv("one", vectors)
