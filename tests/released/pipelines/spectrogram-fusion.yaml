name: spectrogram-fusion
lake: lake/spectrogram-fusion
vars:
  data: demo
  seed: 0
  folds: 5
  weights: densenet121.pth
  channels: [Fp1, Fp2, F7, F3, Fz, F4, F8, T7, T8, P3, Pz, P4]
  length: 30s
seed: ${seed}

sources:
  eeg:
    root: ${data}/eeg
    match: '(?<subject>[^/]+)_eeg\.edf$'
  audio:
    root: ${data}/speech
    match: '(?<subject>[^/]+)_speech\.wav$'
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
    length: ${length}
    eeg:
      - bandpass: [0.5, 50]
      - resample: 250
    audio:
      - resample: 16000
      - loudness: -26
  images:
    kind: densenet
    input: windows
    weights: ${weights}
    channels: ${channels}
    eeg: {fft: 256, hop: 32}
  spectrogram_fusion:
    kind: train
    input: images
    model: spectrogram_fusion
  eeg_branch:
    kind: train
    input: images
    model: spectrogram_fusion
    modalities: [eeg]
  audio_branch:
    kind: train
    input: images
    model: spectrogram_fusion
    modalities: [audio]

  scores:
    kind: score
    models: [spectrogram_fusion, eeg_branch, audio_branch]
