# The Mumtaz cohort (data/README.md) with two of its confounds taken out. At 1-30 Hz, neither mains noise nor the
# amplifier's edge reaches the model. The audit gives its score among people who have the same channel set:
#   SELECT stratum, value, ci_low, ci_high, people FROM subgroup_metrics WHERE name = 'channel set' AND metric = 'auroc'
name: mumtaz-30hz
lake: lake/mumtaz-30hz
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
      - bandpass: [1, 30]
      - resample: 100
  features:
    kind: features
    input: windows
    compute: [differential_entropy]
    bands: {delta: [1, 4], theta: [4, 8], alpha: [8, 13], beta: [13, 30]}
  baseline:
    kind: train
    input: features
    model: logistic
  scores:
    kind: score
    models: [baseline]
