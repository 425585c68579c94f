name: daic-woz
vars:
  data: data/daic-woz

sources:
  audio:
    root: ${data}
    match: '(?:^|/)(?<subject>\d+)_AUDIO\.wav$'
  transcript:
    root: ${data}
    match: '(?:^|/)(?<subject>\d+)_TRANSCRIPT\.csv$'
    speaker: Participant
labels:
  file:
    - ${data}/train_split_Depression_AVEC2017.csv
    - ${data}/dev_split_Depression_AVEC2017.csv
  subject: Participant_ID
  column: PHQ8_Score
  threshold: 10
split:
  by: sheet
  test: [dev_split_Depression_AVEC2017]

stages:
  windows:
    kind: windows
    length: 12s
    audio:
      - loudness: -26
  features: {kind: features, input: windows, compute: [speech]}
  interview_transformer: {kind: train, input: windows, model: interview_transformer}
  baseline: {kind: train, input: features, model: logistic}
  scores: {kind: score, models: [baseline, interview_transformer]}
