name: elpg-dtfs
lake: lake/elpg-dtfs
vars:
  data: data/mumtaz
  seed: 0
  size: small
  without: []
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
  folds: 10
  validation: 0.1

stages:
  windows:
    kind: windows
    length: 4s
    stride: 2s
    eeg:
      - pick: [Fp1, F3, C3, P3, O1, F7, T3, T5, Fz, Fp2, F4, C4, P4, O2, F8, T4, T6, Cz, Pz]
      - crop: [10s, -10s]
      - bandpass: [0.3, 30]
      - ica: {remove: [ocular, muscular]}
      - normalize: recording
      - baseline: [null, null]
  features:
    kind: features
    input: windows
    compute: [differential_entropy, mutual_information, correlation]
    bands: {delta: [0.5, 4], theta: [4, 8], alpha: [8, 13], beta: [13, 30]}
  elpg_dtfs:
    kind: train
    input: features
    model: elpg_dtfs
    size: ${size}
    hop: 8
    without: ${without}
  logistic:
    kind: train
    input: features
    model: logistic
    grid:
      c: [0.001, 0.01, 0.1]

  scores:
    kind: score
    models: [elpg_dtfs, logistic]
  comparison:
    kind: compare
    models: [elpg_dtfs, logistic]
