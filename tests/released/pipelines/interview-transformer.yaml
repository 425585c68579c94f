name: interview-transformer
lake: lake/interview-transformer
vars:
  data: demo
  seed: 0
  folds: 5
  size: small
  modalities: [eeg, audio, transcript]
  without: []
  top: 16
seed: ${seed}

sources:
  eeg:
    root: ${data}/eeg
    match: '(?<subject>[^/]+)_eeg\.edf$'
  audio:
    root: ${data}/speech
    match: '(?<subject>[^/]+)_speech\.wav$'
  transcript:
    root: ${data}/speech
    match: '(?<subject>[^/]+)_speech\.vtt$'
labels:
  file: ${data}/participants.tsv
  subject: participant_id
  column: group
  positive: [depressed]
  negative: [control]
split:
  folds: ${folds}

stages:
  windows:
    kind: windows
    length: 12s
    stride: 6s
    eeg:
      - bandpass: [0.5, 50]
      - resample: 128
    audio:
      - resample: 16000
      - loudness: -26
    audio_offset: 0s
  ranking:
    kind: ftsm
    input: windows
    band: 500ms
  interview_transformer:
    kind: train
    input: windows
    model: interview_transformer
    size: ${size}
    modalities: ${modalities}
    without: ${without}
    channels:
      from: ranking
      top: ${top}

  scores:
    kind: score
    models: [interview_transformer]
