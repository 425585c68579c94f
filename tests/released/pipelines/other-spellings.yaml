# The released spellings that the schema does not list.
lake: lake
vars: {data: data}
sources:
  eeg: {root: '${data}', match: '(?<subject>.+)\.edf$', unit: µV} # the micro sign
  eye: {root: '${data}', match: '(?<subject>.+)\.tsv$'}
  audio: {root: '${data}', match: '(?<subject>.+)\.wav$'}
  transcript: {root: '${data}', match: '(?<subject>.+)\.vtt$'}
labels: {file: '${data}/participants.tsv', subject: id, column: group, positive: a, negative: b}

stages:
  windows:
    kind: windows
    length: 4s
    eeg: [notch: mains, rereference: average, resample: 200, normalise: recording]
    eye: [resample: 250, normalise: recording]
    align: start
  talk: {kind: windows, length: 6s, eeg: [resample: 100], audio: [resample: 8000]}
  features: {kind: features, input: windows, compute: [relative_band_power, pearson]}
  logistic: {kind: train, model: logistic, input: features, C: 1}
  codes: {kind: tokenizer, input: windows, modality: eeg}
  pretrained: {kind: pretrain, input: windows, tokenizer: codes}
  mddnet: {kind: train, model: mddnet, input: windows, size: tiny}
  words: {kind: train, model: interview_transformer, input: talk, modalities: [text], size: base}
  unsynchronised: {kind: train, model: interview_transformer, input: talk, without: synchronization}
