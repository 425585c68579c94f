# Writes every table that columns.txt lists, with as little work as it can.
lake: lake

sources:
  eeg: {root: eeg, match: '(?<subject>[^/]+)_eeg\.edf$'}
  eye:
    root: eye
    match: '(?<subject>[^/]+)_eye\.tsv$'
    screen: {size_mm: [528, 297], distance_mm: 650}
  audio: {root: speech, match: '(?<subject>[^/]+)_speech\.wav$'}
  transcript: {root: speech, match: '(?<subject>[^/]+)_speech\.vtt$'}
labels:
  file: participants.tsv
  subject: participant_id
  column: group
  positive: [depressed]
  negative: [control]
split: {folds: 2}

stages:
  windows:
    kind: windows
    length: 4s
    stride: 8s
    eeg: [pick: [Fp1, Fp2, F3, O1], bandpass: [1, 70], resample: 200, ica]
    eye: [resample: 250]
    align: markers
    audio: [resample: 8000]
    audio_offset: 0s
    transcribe: {command: [sh, -c, echo some words, '{audio}']}
  features:
    kind: features
    input: windows
    compute: [band_power, relative_power, differential_entropy, hjorth, spectral_entropy,
              mutual_information, correlation, eye_movements, speech]
  eye_events: {kind: eye_events, input: windows}
  spectrogram: {kind: spectrogram, input: windows, frames: {fft: 128, hop: 2048, mels: 8}}
  sound: {kind: windows, length: 8s, audio: [resample: 8000]}
  densenet: {kind: densenet, input: sound, weights: random}
  ftsm: {kind: ftsm, input: windows, band: 100ms}

  pretrain:
    kind: pretrain
    input: windows
    objectives: [contrast]
    training: &once {epochs: 1, max_batches: 1}
  embeddings: {kind: embeddings, model: pretrain}
  logistic: {kind: train, model: logistic, input: features, columns: de_alpha, grid: {c: [0.1, 1]}}
  elpg: {kind: train, model: elpg_dtfs, input: features, sequence: 2, hidden: 8, training: *once}
  interview: {kind: train, model: interview_transformer, input: windows, training: *once}

  score: {kind: score, models: [logistic, interview]}
  calibrate: {kind: calibrate, models: [logistic]}
  compare: {kind: compare, models: [logistic, interview]}
