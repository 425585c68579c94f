# Every kind of stage and every model, on simulated people. results/ has a file for each stage.
# A new kind, model or step gets a stage here, and a model a `score` stage of its own.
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
    eeg:
      - pick: [Fp1, F3, F4, Cz, O1, O2]
      - bandpass: [1, 70]
      - notch: 50
      - resample: 200
    eye:
      - resample: 250
    align: markers
    blocks: {start: '^start (?<task>\w+)'}
  short:
    kind: windows
    length: 2s
    eeg:
      - crop: [1s, 13s]
      - reference: average
      - pick: [Fp1, Fp2, F3, F4, T3, T4, O1, O2]
      - bandpass: [1, 30]
      - resample: 100
      - normalize: recording
  cleaned:
    kind: windows
    length: 2s
    stride: 3s
    eeg:
      - pick: [Fp1, Fp2, F3, F4, O1, O2]
      - bandpass: [1, 40]
      - ica: {components: 3}
      - baseline: [0s, 500ms]
      - reject: 120
    eye:
      - fill: 300ms
      - normalize: recording
      - min_valid: 0.9
    align: start
  talk:
    kind: windows
    length: 6s
    stride: 24s
    eeg:
      - pick: [F3, F4, Cz]
      - bandpass: [1, 50]
      - resample: 128
    audio:
      - resample: 8000
      - loudness: -26
    audio_offset: 0s
    transcribe: {command: [sh, -c, echo some words, '{audio}']}

  features:
    kind: features
    input: windows
    compute:
      [band_power, relative_power, differential_entropy, hjorth, spectral_entropy, eye_movements]
  coupling:
    kind: features
    input: short
    compute: [differential_entropy, mutual_information, correlation]
    bands: {theta: [4, 8], alpha: [8, 13], beta: [13, 30]}
  voice: {kind: features, input: talk, compute: [speech]}
  timbre: {kind: features, input: talk, compute: [mfcc]}
  markers:
    kind: features
    input: short
    over: recording
    compute: [asymmetry, complexity, connectivity]
    bands: {theta: [4, 8], alpha: [8, 13]}
  gaze: {kind: eye_events, input: windows}
  frames: {kind: spectrogram, input: talk, frames: {fft: 128, hop: 2048, mels: 8}}
  images: {kind: densenet, input: talk, weights: random, channels: [F3], eeg: {fft: 128, hop: 16}}
  alpha:
    kind: sql
    query: SELECT subject, avg(ln(power_alpha)) AS log_alpha FROM features GROUP BY subject
  ranking: {kind: ftsm, input: windows, band: 200ms}

  baseline:
    kind: train
    model: logistic
    input: features
    columns: [de_theta, de_alpha, de_beta, pupil_left_sd, saccade_amplitude_mean_deg]
    grid: {c: [0.01, 0.1]}
  rival: {kind: train, model: logistic, input: features, channels: {from: ranking, top: 2}}
  outside: {kind: train, model: external, input: short, file: outside.csv}
  outside_scores: {kind: score, models: [outside]}

  eeg_tokenizer:
    kind: tokenizer
    input: windows
    modality: eeg
    codebook: 32
    training: &brief {epochs: 2, max_batches: 2, batch_size: 4, learning_rate: 0.001}
  eye_tokenizer: {kind: tokenizer, input: windows, modality: eye, codebook: 16, training: *brief}
  pretrained:
    kind: pretrain
    input: windows
    tokenizers: [eeg_tokenizer, eye_tokenizer]
    training: *brief
  vectors: {kind: embeddings, model: pretrained}
  e2mo: {kind: train, model: e2mo, input: windows, from: pretrained, training: *brief}

  eegnet: {kind: train, model: eegnet, input: windows, training: *brief}
  mddnet: {kind: train, model: mddnet, input: windows, width: 16, heads: 2, training: *brief}
  elpg: {kind: train, model: elpg_dtfs, input: coupling, sequence: 3, hidden: 8, training: *brief}
  fusion: {kind: train, model: spectrogram_fusion, input: images, training: *brief}
  interview:
    kind: train
    model: interview_transformer
    input: talk
    width: 16
    heads: 2
    training: *brief

  baseline_scores: {kind: score, models: [baseline]}
  rival_scores: {kind: score, models: [rival]}
  e2mo_scores: {kind: score, models: [e2mo]}
  eegnet_scores: {kind: score, models: [eegnet]}
  mddnet_scores: {kind: score, models: [mddnet]}
  elpg_scores: {kind: score, models: [elpg]}
  fusion_scores: {kind: score, models: [fusion]}
  interview_scores: {kind: score, models: [interview]}
  decisions: {kind: calibrate, models: [baseline]}
  versus: {kind: compare, models: [baseline, rival]}
