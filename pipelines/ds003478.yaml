# OpenNeuro's ds003478: resting EEG with the eyes open and closed in turn, labelled by the Beck Depression Inventory.
# Written for the layout that public code reads, and tested on generated files of that layout (data/README.md).
name: ds003478
vars:
  data: data/ds003478

sources:
  eeg:
    root: ${data}
    bids: true
labels:
  column: BDI
  # Its people were recruited for scores under 7, or from 13 up.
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
      # Some people's events have only a code: even for open eyes, odd for closed ones.
      tasks:
        Open: '^Eyes Open|^STATUS/1?[246]$'
        Closed: '^Eyes Closed|^STATUS/1?[135]$'
      join: 1s
  features: {kind: features, input: windows, compute: [differential_entropy]}
  baseline: {kind: train, input: features, model: logistic}
  scores: {kind: score, models: [baseline]}
