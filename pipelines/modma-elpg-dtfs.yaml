# ELPG-DTFS on MODMA's 128 channels with the paper's preparation and 10 folds by person, beside logistic regression on the same features.
# Written for the layout that public code reads, and tested on generated files of that layout (data/README.md).
name: modma-elpg-dtfs
vars:
  data: data/modma-128
  sheet: ${data}/subjects_information_EEG_128channels_resting_lanzhou_2015.xlsx
  # The net's electrodes. MNE and EEGLAB both come with this file.
  positions: ${data}/GSN-HydroCel-129.sfp
  seed: 0
  folds: 10
  size: paper
  training: {}
  # The paper's ablation: prior, learnable_adjacency, mutual_information, or [attention, mutual_information].
  without: []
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
    root: ${data}
    match: '(?:^|/)(?<subject>\d{8})[^/]*\.mat$'
    unit: uV
    positions: ${positions}
labels:
  file: ${sheet}
  subject: subject id
  column: type
  positive: [MDD]
  negative: [HC]
split:
  folds: ${folds}
  validation: 0.1

stages:
  windows:
    kind: windows
    length: 4s
    stride: 2s
    eeg:
      - pick: ${channels}
      - crop: [10s, -10s]
      - bandpass: [0.3, 30]
      - ica: {remove: [ocular, muscular]}
      - normalize: recording
      - baseline: [null, null]
  features:
    kind: features
    input: windows
    compute: [differential_entropy, mutual_information, correlation]
    bands: {delta: [0.5, 4], theta: [4, 8], alpha: [8, 13], beta: [13, 30]}
  elpg_dtfs:
    kind: train
    input: features
    model: elpg_dtfs
    size: ${size}
    without: ${without}
    training: ${training}
  baseline:
    kind: train
    input: features
    model: logistic
    grid:
      c: [0.001, 0.01, 0.1]

  scores: {kind: score, models: [elpg_dtfs, baseline]}
  comparison: {kind: compare, models: [elpg_dtfs, baseline]}
