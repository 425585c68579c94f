# The PHQ-9 score from written answers (data/README.md): ridge regression on the vectors of answers.yaml.
# With `target: score` any network may predict it too, and the folds divide people at the median.
name: answers-score
lake: lake/answers-score
vars:
  data: data/depression-text
  seed: 0
  # For other languages than English: sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2.
  weights: sentence-transformers/all-MiniLM-L6-v2
seed: ${seed}

sources:
  transcript:
    root: ${data}
    match: '^answers\.csv$'
    sheet: {subject: subject, text: text}
labels:
  file: ${data}/answers.csv
  column: phq9
  target: score
split:
  folds: 10
  validation: 0.1

stages:
  # Longer than any answer, so each is one window.
  windows: {kind: windows, length: 1h}
  vectors:
    kind: text_embeddings
    input: windows
    weights: ${weights}
  severity:
    kind: train
    input: vectors
    model: linear
    grid:
      alpha: [100, 300, 1000]
  scores: {kind: score, models: [severity]}
