# The resting markers of the depression literature on the Mumtaz cohort (data/README.md), and questions to ask of them.
# Its label is confounded with acquisition, so a difference between its groups need not come from depression.
name: markers
lake: lake/markers
vars:
  data: data/mumtaz
  seed: 0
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
  folds: 5

stages:
  windows:
    kind: windows
    length: 4s
    eeg:
      - pick: [Fp1, F3, C3, P3, O1, F7, T3, T5, Fz, Fp2, F4, C4, P4, O2, F8, T4, T6, Cz, Pz]
      - bandpass: [0.5, 70]
      - notch: 50
      - resample: 200
  markers:
    kind: features
    input: windows
    over: recording
    compute: [relative_power, alpha_peak, aperiodic, asymmetry, complexity, connectivity]

  # Is frontal alpha shifted to the left in depression? Below zero, the left has more.
  frontal_asymmetry:
    kind: sql
    query: |
      SELECT task, channel, label, count(asymmetry_alpha) AS recordings,
             avg(asymmetry_alpha) AS mean, stddev(asymmetry_alpha) AS sd
      FROM markers JOIN subjects USING (subject)
      WHERE channel IN ('F4', 'F8')
      GROUP BY task, channel, label
  # Is the alpha rhythm at the back of the head slower, and who has none?
  posterior_alpha:
    kind: sql
    query: |
      SELECT task, label, count(*) AS people, count(*) - count(peak_hz) AS without_peak,
             avg(peak_hz) AS mean_hz, stddev(peak_hz) AS sd_hz
      FROM (SELECT person, label, task, avg(alpha_peak_hz) AS peak_hz
            FROM markers JOIN subjects USING (subject)
            WHERE channel IN ('P3', 'Pz', 'P4', 'O1', 'O2')
            GROUP BY person, label, task)
      GROUP BY task, label
  # Is the spectrum flatter and the signal less regular, where the fit is good?
  slope_and_complexity:
    kind: sql
    query: |
      SELECT task, channel, label, count(*) AS recordings, avg(aperiodic_exponent) AS exponent,
             avg(higuchi_dimension) AS higuchi, corr(aperiodic_exponent, higuchi_dimension) AS r
      FROM markers JOIN subjects USING (subject)
      WHERE aperiodic_r_squared > 0.9
      GROUP BY task, channel, label
  # Which pairs differ most in coupling that volume conduction cannot explain? Order by `difference`.
  coupling:
    kind: sql
    query: |
      SELECT task, band, channel_a, channel_b,
             avg(wpli) FILTER (WHERE label = 1) - avg(wpli) FILTER (WHERE label = 0) AS difference
      FROM markers_connectivity JOIN subjects USING (subject)
      GROUP BY task, band, channel_a, channel_b

  # Do the markers predict better than band powers alone?
  baseline:
    kind: train
    input: markers
    model: logistic
    columns: [relative_delta, relative_theta, relative_alpha, relative_beta, relative_gamma]
  all_markers:
    kind: train
    input: markers
    model: logistic
  scores:
    kind: score
    models: [baseline, all_markers]
