# E²Mo as published (Yin et al. 2026): EEG and eye tracking, size `base`, the paper's schedules.
# These suit a cohort of over 1,000 hours. It differs from the paper in that matching draws its hard negative among
# 31 windows, not 511, and in what docs/e2mo.md lists under "Departures from the paper".
# The files are laid out as `neurolake simulate` writes them. Change `sources`, `labels` and `blocks` for yours.
name: e2mo
lake: lake/e2mo
vars:
  data: data/e2mo
  tokenizer_epochs: 50
  eeg_epochs: 100
  joint_epochs: 50
  tuning_epochs: 50
  max_batches: 0 # per epoch; 0 for all

sources:
  eeg:
    root: ${data}/eeg
    match: '(?<subject>[^/]+)_eeg\.edf$'
  eye:
    root: ${data}/eye
    match: '(?<subject>[^/]+)_eye\.tsv$'
    screen: {size_mm: [528, 297], distance_mm: 650}
labels:
  file: ${data}/participants.tsv
  subject: participant_id
  column: group
  positive: [depressed]
  negative: [control]
split:
  holdout: [0.8, 0.1, 0.1]

stages:
  windows:
    kind: windows
    length: 4s
    eeg:
      - bandpass: [0.1, 70]
      - notch: 50
      - resample: 200
    eye:
      - resample: 250
    align: markers
    blocks: {start: '^start (?<task>\w+)'}

  eeg_tokenizer:
    kind: tokenizer
    input: windows
    modality: eeg
    size: base
    codebook: 8192
    reconstruct: [signal, spectrum]
    training: &tokenizer_training
      epochs: ${tokenizer_epochs}
      max_batches: ${max_batches}
      batch_size: 32
      accumulate: 32 # 1,024 windows per update
      learning_rate: 4.0e-4
      warmup: 0.2
      betas: [0.9, 0.99]
      weight_decay: 1.0e-4
      clip: 0
  eye_tokenizer:
    kind: tokenizer
    input: windows
    modality: eye
    size: base
    codebook: 512
    reconstruct: [signal, features]
    training: *tokenizer_training

  eeg_pretrained:
    kind: pretrain
    input: windows
    tokenizers: [eeg_tokenizer]
    size: base
    mask: 0.5
    complement: true
    training: &pretraining
      epochs: ${eeg_epochs}
      max_batches: ${max_batches}
      batch_size: 32
      accumulate: 16 # 512 windows per update, so that the contrast has 511 negatives
      learning_rate: 5.0e-4
      warmup: 0.05
      betas: [0.9, 0.98]
      weight_decay: 0.05
      clip: 3
  pretrained:
    kind: pretrain
    input: windows
    from: eeg_pretrained
    tokenizers: [eeg_tokenizer, eye_tokenizer]
    objectives: [masked, contrast, matching]
    mask: 0.5
    complement: true
    training:
      <<: *pretraining
      epochs: ${joint_epochs}
      warmup: 0.1

  e2mo_eeg:
    kind: train
    model: e2mo
    input: windows
    from: eeg_pretrained
    readout: cls
    probe: 0
    drop_path: 0.1
    training: &tuning
      epochs: ${tuning_epochs}
      patience: ${tuning_epochs} # every epoch runs, and the best on validation people is kept
      max_batches: ${max_batches}
      learning_rate: 1.0e-5
      warmup: 0.1
      betas: [0.9, 0.999]
      weight_decay: 0.05
      layer_decay: 0.65
      clip: 0
  e2mo:
    kind: train
    model: e2mo
    input: windows
    from: pretrained
    readout: cls
    probe: 0
    drop_path: 0.1
    training:
      <<: *tuning
      learning_rate: 1.0e-6

  embeddings:
    kind: embeddings
    model: pretrained
  scores:
    kind: score
    models: [e2mo_eeg, e2mo]
