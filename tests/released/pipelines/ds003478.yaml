name: ds003478
vars:
  data: data/ds003478

sources:
  eeg:
    root: ${data}
    bids: true
labels:
  column: BDI
  threshold: 10

stages:
  windows:
    kind: windows
    length: 4s
    eeg:
      - pick: [Fp1, Fp2, F7, F3, Fz, F4, F8, T7, C3, Cz, C4, T8, P7, P3, Pz, P4, P8, O1, O2]
      - bandpass: [0.5, 80]
      - notch: mains
      - resample: 200
      - interpolate: [marked, flat, noisy, clipped]
    blocks:
      start: '^Eyes (?<task>Open|Closed)'
      join: 1s
  features: {kind: features, input: windows, compute: [differential_entropy]}
  baseline: {kind: train, input: features, model: logistic}
  scores: {kind: score, models: [baseline]}
