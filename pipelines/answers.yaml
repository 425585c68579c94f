# Depression from written answers (data/README.md): two linear models on a frozen sentence encoder's vectors.
# `text` finds a PHQ-9 of 10 or more, and `severity` predicts the score itself. The first run downloads the encoder, 90 MB.
name: answers
lake: lake/answers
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
  threshold: 10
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
  text:
    kind: train
    input: vectors
    model: logistic
    grid:
      c: [0.001, 0.003, 0.01]
  severity:
    kind: train
    input: vectors
    model: linear
    grid:
      alpha: [100, 300, 1000]
  scores: {kind: score, models: [text, severity]}
