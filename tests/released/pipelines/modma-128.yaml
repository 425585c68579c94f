name: modma-128
vars:
  data: data/modma-128
  sheet: ${data}/subjects_information_EEG_128channels_resting_lanzhou_2015.xlsx

sources:
  eeg:
    root: ${data}
    match: '(?:^|/)(?<subject>\d{8})[^/]*\.mat$'
    unit: uV
    rename:
      {E22: Fp1, E9: Fp2, E33: F7, E24: F3, E11: Fz, E124: F4, E122: F8, E45: T7, E36: C3, E129: Cz,
       E104: C4, E108: T8, E58: P7, E52: P3, E62: Pz, E92: P4, E96: P8, E70: O1, E83: O2}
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
      - pick: [Fp1, Fp2, F7, F3, Fz, F4, F8, T7, C3, Cz, C4, T8, P7, P3, Pz, P4, P8, O1, O2]
      - bandpass: [0.5, 45]
      - interpolate: [flat, noisy, clipped]
      - reference: average
  features: {kind: features, input: windows, compute: [differential_entropy]}
  baseline: {kind: train, input: features, model: logistic}
  scores: {kind: score, models: [baseline]}
