# TDBRAIN's resting EEG: MDD against the healthy. Every other indication, UNKNOWN too, is unlabelled.
# Written for the layout that public code reads, and tested on generated files of that layout (data/README.md).
name: tdbrain
vars:
  data: data/tdbrain
  sheet: ${data}/participants.tsv

sources:
  eeg:
    root: ${data}
    bids: true
    # Some people also have an oddball task.
    match: '_task-rest'
labels:
  file: ${sheet}
  # The second is the heading in version 3.1.
  subject: [participants_ID, TDBRAIN_ID]
  column: indication
  positive: [MDD]
  negative: [HEALTHY]

stages:
  windows:
    kind: windows
    length: 4s
    eeg:
      - pick: [Fp1, Fp2, F7, F3, Fz, F4, F8, FC3, FCz, FC4, T7, C3, Cz, C4, T8, CP3, CPz, CP4, P7, P3, Pz, P4, P8, O1, Oz, O2]
      - bandpass: [0.5, 45]
      - resample: 200
      - interpolate: [marked, flat, noisy, clipped]
  features: {kind: features, input: windows, compute: [differential_entropy]}
  baseline: {kind: train, input: features, model: logistic}
  scores: {kind: score, models: [baseline]}
