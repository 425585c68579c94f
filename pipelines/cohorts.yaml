# Pretrains once on three cohorts of other labs, caps and rates, and tests on a fourth (data/README.md).
# `--set tested=adhd` tests on that cohort, and pretrains on the other three.
# The band is 1-30 Hz, so that neither mains noise nor an amplifier's filter can give the label away.
name: cohorts
lake: lake/cohorts
vars:
  data: data
  tested: mumtaz
  split: {folds: 5}
  seed: 0
  pretraining_seed: 0
  size: tiny
seed: ${seed}

sources:
  eeg:
    - cohort: mumtaz
      root: ${data}/mumtaz
      match: '(?<label>H|MDD) +S(?<id>\d+) +(?<task>EC|EO)\.edf$'
      subject: '{label}-{id}'
    - cohort: adhd
      root: ${data}/adhd
      match: '(?<label>ADHD|Control)[^/]*/(?<subject>v\w+)\.mat$'
      rate: 128
      unit: uV
      rename: {E1: Fp1, E2: Fp2, E3: F3, E4: F4, E5: C3, E6: C4, E7: P3, E8: P4, E9: O1, E10: O2,
               E11: F7, E12: F8, E13: T7, E14: T8, E15: P7, E16: P8, E17: Fz, E18: Cz, E19: Pz}
    - cohort: arithmetic
      root: ${data}/arithmetic
      match: 'Subject(?<subject>\d+)_(?<task>\d)\.edf$'
    - cohort: bissau
      root: ${data}/bissau
      match: 'signal-(?<subject>\d+)\.edf$'
labels:
  cohorts: ${tested}
  positive: [MDD, ADHD]
  negative: [H, Control]
split: ${split}

stages:
  windows:
    kind: windows
    length: 4s
    eeg:
      - reference: average
      - bandpass: [1, 30]
      - resample: 200
  features:
    kind: features
    input: windows
    compute: [differential_entropy]
    bands: {delta: [1, 4], theta: [4, 8], alpha: [8, 13], beta: [13, 30]}
  bands: {kind: train, model: logistic, input: features}

  # With seeds of their own, these two stay as they are when the split or its seed changes.
  tokenizer:
    kind: tokenizer
    input: windows
    people: unlabelled
    seed: ${pretraining_seed}
  pretrained:
    kind: pretrain
    input: windows
    tokenizers: [tokenizer]
    people: unlabelled
    seed: ${pretraining_seed}
    size: ${size}
  vectors: {kind: embeddings, model: pretrained, readout: channels}
  probe: {kind: train, model: logistic, input: vectors}
  tuned: {kind: train, model: e2mo, input: windows, from: pretrained}

  scores: {kind: score, models: [bands, probe, tuned]}
