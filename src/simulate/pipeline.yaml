# A simulated cohort, from EEG and eye-tracking files to a pretrained, fine-tuned E²Mo and its predictions.
name: simulated
lake: ${data}/lake
vars:
  data: DATA_FOLDER
  seed: 0
  folds: 3
  people: PRETRAINED_ON # `unlabelled` pretrains once for all folds, and `fold` in each
seed: ${seed}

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
  folds: ${folds}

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
  features:
    kind: features
    input: windows
    compute: [band_power, differential_entropy, eye_movements]
  baseline:
    kind: train
    input: features
    model: logistic
    columns: [de_delta, de_theta, de_alpha, de_beta, de_gamma, pupil_left_sd, saccade_amplitude_mean_deg, fixation_duration_mean_s, blink_rate_hz]

  eeg_tokenizer:
    kind: tokenizer
    input: windows
    modality: eeg
    people: ${people}
    training: {epochs: 4, batch_size: 16}
  eye_tokenizer:
    kind: tokenizer
    input: windows
    modality: eye
    people: ${people}
    training: {epochs: 4, batch_size: 16}
  eeg_pretrained:
    kind: pretrain
    input: windows
    tokenizers: [eeg_tokenizer]
    people: ${people}
    objectives: [masked]
    # On a small cohort, a longer or faster EEG stage slows the joint stage's contrast down.
    training: {epochs: 2, max_batches: 40, learning_rate: 0.0005}
  pretrained:
    kind: pretrain
    input: windows
    from: eeg_pretrained
    tokenizers: [eeg_tokenizer, eye_tokenizer]
    people: ${people}
    training: {epochs: 7, batch_size: 16, windows_per_subject: 8}
  e2mo:
    kind: train
    input: windows
    model: e2mo
    from: pretrained
    training: {epochs: 6, batch_size: 16}

  scores:
    kind: score
    models: [baseline, e2mo]
