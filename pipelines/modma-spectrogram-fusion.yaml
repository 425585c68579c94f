# Spectrogram fusion on MODMA's EEG and speech with the paper's preparation, beside each branch alone and a logistic baseline
# for each. The paper splits 80/20 and names no grouping; here each of five folds tests a fifth of the people.
# Written for the layout that public code reads, and tested on generated files of that layout (data/README.md).
name: modma-spectrogram-fusion
vars:
  data: data
  eeg: ${data}/modma-128
  audio: ${data}/modma-audio
  sheets:
    - ${eeg}/subjects_information_EEG_128channels_resting_lanzhou_2015.xlsx
    - ${audio}/subjects_information_audio_lanzhou_2015.xlsx
  seed: 0
  folds: 5
  weights: timm/densenet121.tv_in1k
  # The paper does not list its 29. These lie over the frontal, temporal and parietal lobes.
  channels:
    [E22, E9, E23, E3, E16, E33, E24, E19, E11, E4, E124, E122, E34, E29, E6, E111, E116, E45, E108,
     E46, E42, E55, E93, E102, E58, E52, E62, E92, E96]
  # One image for each channel of a five-minute recording.
  length: 280s
seed: ${seed}

sources:
  eeg:
    root: ${eeg}
    match: '(?:^|/)(?<subject>\d{8})[^/]*\.mat$'
    unit: uV
  audio:
    root: ${audio}
    match: '(?:^|/)(?<subject>\d{8})/\d+\.wav$'
labels:
  # Some people are in only one of the two sheets.
  file: ${sheets}
  subject: subject id
  column: type
  positive: [MDD]
  negative: [HC]
split:
  folds: ${folds}

stages:
  windows:
    kind: windows
    length: ${length}
    # Many answers last only seconds.
    audio_length: 4s
    eeg:
      - pick: ${channels}
      - notch: 50
      - bandpass: [0.4, 45]
    audio:
      - resample: 44100
  images:
    kind: densenet
    input: windows
    weights: ${weights}
    channels: ${channels}
    eeg: {fft: 1024, hop: 512}
    audio: {fft: 1024, hop: 512, mels: 128}
  spectrogram_fusion: {kind: train, input: images, model: spectrogram_fusion}
  eeg_branch: {kind: train, input: images, model: spectrogram_fusion, modalities: [eeg]}
  audio_branch: {kind: train, input: images, model: spectrogram_fusion, modalities: [audio]}

  bands: {kind: features, input: windows, compute: [differential_entropy]}
  voice: {kind: features, input: windows, compute: [speech]}
  eeg_baseline: {kind: train, input: bands, model: logistic}
  audio_baseline: {kind: train, input: voice, model: logistic}

  scores:
    kind: score
    models: [spectrogram_fusion, eeg_branch, audio_branch, eeg_baseline, audio_baseline]
