name: channels
lake: lake/channels
vars:
  data: data/mumtaz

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
    length: 12s
    eeg:
      - pick: [Fp1, F3, C3, P3, O1, F7, T3, T5, Fz, Fp2, F4, C4, P4, O2, F8, T4, T6, Cz, Pz]
      - bandpass: [0.5, 50]
      - resample: 128
  ranking: {kind: ftsm, input: windows}
  features: {kind: features, input: windows, compute: [differential_entropy]}

  interview_4: {kind: train, model: interview_transformer, input: windows, channels: {from: ranking, top: 4}}
  interview_8: {kind: train, model: interview_transformer, input: windows, channels: {from: ranking, top: 8}}
  interview_19: {kind: train, model: interview_transformer, input: windows}
  logistic_4: {kind: train, model: logistic, input: features, channels: {from: ranking, top: 4}}
  logistic_8: {kind: train, model: logistic, input: features, channels: {from: ranking, top: 8}}
  logistic_19: {kind: train, model: logistic, input: features}

  scores:
    kind: score
    models: [interview_4, interview_8, interview_19, logistic_4, logistic_8, logistic_19]
