# MDDNet on the Mumtaz cohort (data/README.md), beside EEGNet on the same windows, over 10 folds by person.
# Its label is confounded with acquisition, so a high score shows that the pipeline works, not that it detects depression.
name: mddnet
lake: lake/mddnet
vars:
  data: data/mumtaz
  seed: 0
  # The stride and the epochs are the paper's. With 4s and 10, a run takes minutes.
  size: small
  stride: 1s
  epochs: 100
  # The paper's ablation: adversary, temporal or spatial.
  without: []
  channels: [Fp1, F3, C3, P3, O1, F7, T3, T5, Fz, Fp2, F4, C4, P4, O2, F8, T4, T6, Cz, Pz]
seed: ${seed}

sources:
  eeg:
    root: ${data}
    match: '(?<label>H|MDD) +S(?<id>\d+) +(?<task>EC|EO)\.edf$'
    subject: '{label}-{id}'
labels:
  positive: [MDD]
  negative: [H]
split:
  folds: 10
  validation: 0.1

stages:
  windows:
    kind: windows
    length: 4s
    stride: ${stride}
    eeg:
      - pick: ${channels}
      - bandpass: [0.5, 80]
      - notch: 50
      - resample: 256
  mddnet:
    kind: train
    input: windows
    model: mddnet
    size: ${size}
    without: ${without}
    training:
      epochs: ${epochs}
  eegnet:
    kind: train
    input: windows
    model: eegnet

  scores:
    kind: score
    models: [mddnet, eegnet]
  comparison:
    kind: compare
    models: [mddnet, eegnet]
