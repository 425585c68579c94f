name: modma-3
vars:
  data: data/modma-3
  sheet: ${data}/subjects_information_EEG_3channels_resting_lanzhou_2015.xlsx

sources:
  eeg:
    root: ${data}
    match: '(?:^|/)(?<subject>\d{8})_still\.txt$'
    rate: 250
    unit: nV
    rename: {E1: Fp1, E2: Fpz, E3: Fp2}
labels:
  file: ${sheet}
  subject: subject id
  column: type
  positive: [MDD]
  negative: [HC]

stages:
  windows:
    kind: windows
    length: 4s
    eeg:
      - bandpass: [1, 45]
      - normalize: recording
  features: {kind: features, input: windows, compute: [differential_entropy, relative_power]}
  baseline: {kind: train, input: features, model: logistic}
  scores: {kind: score, models: [baseline]}
