# The models that need a score as their label. The names of its stages differ from those in pipeline.yaml.
lake: lake
sources:
  eeg: {root: eeg, match: '(?<subject>sub-\d+)_.*\.edf$'}
labels: {file: participants.tsv, subject: participant_id, column: age, target: score}
split: {folds: 2}
stages:
  rest: {kind: windows, length: 2s, eeg: [pick: [F3, O1]]}
  entropies: {kind: features, input: rest, compute: [differential_entropy]}
  ridge: {kind: train, model: linear, input: entropies, covariates: [sex], harmonise: site}
  ridge_scores: {kind: score, models: [ridge]}
