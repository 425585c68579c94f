name: modma-audio
vars:
  data: data/modma-audio
  sheet: ${data}/subjects_information_audio_lanzhou_2015.xlsx

sources:
  audio:
    root: ${data}
    match: '(?:^|/)(?<subject>\d{8})/\d+\.wav$'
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
    audio:
      - resample: 16000
      - loudness: -26
  features: {kind: features, input: windows, compute: [speech]}
  baseline: {kind: train, input: features, model: logistic}
  scores: {kind: score, models: [baseline]}
