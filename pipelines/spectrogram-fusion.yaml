# Spectrogram fusion, and each of its branches alone. As written it reads the folder that `neurolake simulate` makes.
name: spectrogram-fusion
lake: lake/spectrogram-fusion
vars:
  data: demo
  seed: 0
  folds: 5
  # A name on the Hugging Face hub, a file, or `random` to try the pipeline without a download.
  weights: timm/densenet121.tv_in1k
  # Each channel of each window is one image, so this list and `length` decide the cost.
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
    kind: densenet # or `resnet`, with the weights timm/resnet18.a1_in1k
    input: windows
    weights: ${weights}
    channels: ${channels}
    # The paper's 1,024 and 512 suit a whole recording of five minutes.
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
