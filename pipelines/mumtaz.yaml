# The Mumtaz resting-state cohort (data/README.md): a logistic baseline, and E²Mo with and without pretraining.
# Its label is confounded with acquisition, so a high score shows that the pipeline works, not that it detects depression.
name: mumtaz
lake: lake/mumtaz
vars:
  data: data/mumtaz
  seed: 0
seed: ${seed}

sources:
  eeg:
    root: ${data}
    match: '(?<label>H|MDD) +S(?<id>\d+) +(?<task>EC|EO)\.edf$'
    subject: '{label}-{id}'
labels:
  positive: [MDD]
  negative: [H]
split:
  folds: 5

stages:
  windows:
    kind: windows
    length: 4s
    eeg:
      - pick: [Fp1, F3, C3, P3, O1, F7, T3, T5, Fz, Fp2, F4, C4, P4, O2, F8, T4, T6, Cz, Pz]
      - bandpass: [0.1, 70]
      - notch: 50
      - resample: 200
  features:
    kind: features
    input: windows
    compute: [band_power, differential_entropy]
  baseline:
    kind: train
    input: features
    model: logistic
    columns: [de_delta, de_theta, de_alpha, de_beta, de_gamma]

  tokenizer:
    kind: tokenizer
    input: windows
  pretrained:
    kind: pretrain
    input: windows
    tokenizers: [tokenizer]
  e2mo:
    kind: train
    input: windows
    model: e2mo
    from: pretrained
  e2mo_scratch:
    kind: train
    input: windows
    model: e2mo

  scores:
    kind: score
    models: [baseline, e2mo, e2mo_scratch]
  decisions:
    kind: calibrate
    models: [baseline, e2mo]
