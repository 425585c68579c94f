# The interview transformer on MODMA's EEG, speech and recognised words, beside a logistic baseline on each of the three.
# The resting EEG was not recorded with the speech, so they pair by person, and synchronisation has nothing to do.
# The paper states no split; this one has five folds by person. The recogniser needs `pip install transformers torch`.
# Written for the layout that public code reads, and tested on generated files of that layout (data/README.md).
name: modma-interview-transformer
vars:
  data: data
  eeg: ${data}/modma-128
  audio: ${data}/modma-audio
  sheets:
    - ${eeg}/subjects_information_EEG_128channels_resting_lanzhou_2015.xlsx
    - ${audio}/subjects_information_audio_lanzhou_2015.xlsx
  seed: 0
  folds: 5
  size: paper
  training: {}
  # The paper tries 4, 8, 16, 32, 64 and 128 channels.
  top: 128
  # The paper's Table 3: cross_attention or self_attention.
  without: []
  recogniser: [python3, examples/recognise.py, --language, zh]
  encoder: sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2
  # All but E129, the reference.
  channels:
    [E1, E2, E3, E4, E5, E6, E7, E8, E9, E10, E11, E12, E13, E14, E15, E16, E17, E18, E19, E20, E21, E22, E23, E24, E25, E26,
     E27, E28, E29, E30, E31, E32, E33, E34, E35, E36, E37, E38, E39, E40, E41, E42, E43, E44, E45, E46, E47, E48, E49, E50,
     E51, E52, E53, E54, E55, E56, E57, E58, E59, E60, E61, E62, E63, E64, E65, E66, E67, E68, E69, E70, E71, E72, E73, E74,
     E75, E76, E77, E78, E79, E80, E81, E82, E83, E84, E85, E86, E87, E88, E89, E90, E91, E92, E93, E94, E95, E96, E97, E98,
     E99, E100, E101, E102, E103, E104, E105, E106, E107, E108, E109, E110, E111, E112, E113, E114, E115, E116, E117, E118,
     E119, E120, E121, E122, E123, E124, E125, E126, E127, E128]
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
    length: 14s
    # Many answers last only seconds.
    audio_length: 4s
    eeg:
      - pick: ${channels}
      - bandpass: [0.5, 50]
      - resample: 128
    audio:
      - loudness: -26
      - resample: 44100
    transcribe:
      command: ${recogniser}
      resident: true
  vectors:
    kind: text_embeddings
    input: windows
    weights: ${encoder}
  ranking: {kind: ftsm, input: windows, band: 500ms}
  interview_transformer:
    kind: train
    input: windows
    model: interview_transformer
    text: vectors
    size: ${size}
    without: ${without}
    training: ${training}
    channels:
      from: ranking
      top: ${top}

  bands: {kind: features, input: windows, compute: [differential_entropy]}
  voice: {kind: features, input: windows, compute: [speech]}
  eeg_baseline: {kind: train, input: bands, model: logistic}
  audio_baseline: {kind: train, input: voice, model: logistic}
  text_baseline: {kind: train, input: vectors, model: logistic, c: 0.003}

  scores:
    kind: score
    models: [interview_transformer, eeg_baseline, audio_baseline, text_baseline]
