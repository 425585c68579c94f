# The steps of the Mumtaz baseline, on the noise files of make_edf.py.
vars:
  data: null
  length: 4s
  pick: [Fp1, F3, C3, P3, O1, F7, T3, T5, Fz, Fp2, F4, C4, P4, O2, F8, T4, T6, Cz, Pz]
  stride: ${length}
sources:
  eeg:
    root: ${data}
    match: '(?<label>H|MDD) +S(?<id>\d+) +(?<task>EC|EO)\.edf$'
    subject: '{label}-{id}'
labels:
  positive: [MDD]
  negative: [H]
split:
  holdout: [0.8, 0.1, 0.1]
arrivals:
  settle: 0s
stages:
  windows:
    kind: windows
    length: ${length}
    stride: ${stride}
    eeg:
      - pick: ${pick}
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
    columns: [de_alpha]
  scores:
    kind: score
    models: [baseline]
