//! The tables that every lake has.

use arrow::datatypes::SchemaRef;
use chrono::{DateTime, Utc};

use crate::lake::rows::Names;
use crate::lake::rows::Numbers;
use crate::lake::rows::Row;
use crate::lake::rows::row;

row! {
    /// One row per recording that a source matched.
    pub struct RecordingRow {
        /// Follows from the modality and the path, so it outlasts a change to the file.
        recording_id: String,
        subject: String,
        session: Option<String>,
        task: Option<String>,
        /// `eeg`, `eye`, `audio` or `transcript`.
        modality: String,
        /// Below the source's root.
        path: String,
        /// The file's format; null if it could not be read.
        format: Option<String>,
        /// Of the decoded samples, whatever the names and order of the channels.
        content_hash: Option<String>,
        /// The number of signals.
        channels: Option<i32>,
        /// The signals' names, in the file's order.
        channel_names: Option<Names>,
        /// The commonest rate among the signals.
        rate_hz: Option<f64>,
        /// Without gaps.
        duration_s: Option<f64>,
        /// The median standard deviation of the EEG channels.
        amplitude_uv: Option<f64>,
        /// The share of samples that are lost, or in flat channels.
        missing: Option<f64>,
        /// `ok`, `duplicate` or `failed`.
        status: String,
        /// The `recording_id` of the copy that is used.
        duplicate_of: Option<String>,
        /// The `run` entity of a BIDS file.
        run: Option<String>,
        /// The channels that the file or its sidecar marks as bad.
        bad_channels: Option<Names>,
        /// Those that were found [flat, noisy or clipped](inputs.md#bad-channels).
        flat_channels: Option<Names>,
        /// Those that were found noisy.
        noisy_channels: Option<Names>,
        /// Those that were found clipped.
        clipped_channels: Option<Names>,
        /// As the file or its sidecar states it, like `device`.
        mains_hz: Option<f64>,
        /// The amplifier or tracker, as the file or its sidecar states it.
        device: Option<String>,
        /// Its source's `cohort`; null where the sources name none.
        cohort: Option<String>,
        /// What a model learns from it: its score, its class's position, or its visit's 1 or 0. Null
        /// without a label, and with two classes that are not per visit.
        target_value: Option<f64>,
    }
}

row! {
    /// One row per subject with a readable recording. Each other column of the participants sheet
    /// follows as a column of its own, and all of them as text in the map `covariates`. The column
    /// `cohort` is always there: the source's `cohort`, or else the sheet's column of that name.
    /// With classes or a score, the column `target` has each subject's.
    pub struct SubjectRow {
        subject: String,
        /// Subjects that share a recording, or whose ids differ only in spelling, are one person,
        /// named after the first of them.
        person: String,
        /// 1, 0, or null for unlabelled. With classes, the class's position. With a score, 1 for the
        /// upper half. With a label per visit, that of their last visit in the sheet.
        label: Option<i32>,
    }
}

row! {
    /// One row per annotation, trigger or message, and per turn of a transcript.
    pub struct EventRow {
        recording_id: String,
        /// From the recording's first sample.
        onset_s: f64,
        /// 0 for an event without a length.
        duration_s: f64,
        /// The event's text or code, or the words of a turn.
        description: String,
    }
}

row! {
    /// One row per finding about the files as they are now.
    pub struct ProblemRow {
        /// The recording, below its source's root, or the sheet.
        path: String,
        /// `error` if the file is skipped, else `warning` or `info`.
        severity: String,
        /// The kind of problem. [Problems](problems.md) says what to do about each.
        code: String,
        /// What was found in this file.
        message: String,
        /// The stage that found it; null for the catalog.
        stage: Option<String>,
        /// That of the recording at `path`.
        cohort: Option<String>,
    }
}

row! {
    /// One row per windows stage and pair of an EEG and an eye recording. When the EEG's clock reads
    /// t, the tracker's reads `offset_s + (1 + drift_ppm / 1e6) t`.
    pub struct AlignmentRow {
        /// The `windows` stage.
        stage: String,
        recording_id: String,
        /// The eye recording that is paired with the EEG in `recording_id`.
        eye_recording_id: String,
        /// `markers`, `start` or `offset`.
        method: String,
        /// How many markers the fit rests on.
        markers: i32,
        /// The tracker's time at the EEG's first sample.
        offset_s: f64,
        /// How much faster the tracker's clock runs, in parts per million.
        drift_ppm: f64,
        /// The markers' root mean square distance from the fit; null without markers.
        residual_s: Option<f64>,
        /// How far blinks in the aligned eye data trail their artefact in frontal EEG; null if they do not show.
        artefact_lag_s: Option<f64>,
    }
}

row! {
    /// One row per fold and labelled subject.
    pub struct SplitRow {
        /// From 0.
        fold: i32,
        subject: String,
        /// `train`, `validation` or `test`.
        role: String,
    }
}

row! {
    /// One row per model and fold, tokenizers and pretrained networks included.
    pub struct ModelRow {
        model: String,
        /// The fingerprint of its settings and of all that it was fitted on.
        version: String,
        fold: i32,
        /// The kind of its stage, like `pretrain` or `train`.
        kind: String,
        /// The safetensors file, relative to the lake.
        weights: String,
        /// The stage's settings, as JSON.
        settings: String,
        /// The stages that prepare its input, as JSON. `score` uses these.
        preparation: String,
        /// The Delta versions of the tables that it was fitted on, as JSON.
        table_versions: String,
        /// Unlabelled subjects are among them for tokenizers and pretraining.
        train_subjects: Names,
        /// Those on whom the epoch and the settings were chosen.
        validation_subjects: Names,
        /// Those whom the fold held out.
        test_subjects: Names,
        /// The content hashes of the training and validation subjects' recordings.
        fitted_hashes: Names,
        /// The content hashes of the test subjects' recordings.
        test_hashes: Names,
        /// The range of the training recordings, as JSON. Recordings outside it are flagged.
        profile: String,
        /// When the model was stored.
        fitted_at: DateTime<Utc>,
    }
}

row! {
    /// One row per model, fold, epoch and measure.
    pub struct LogRow {
        model: String,
        fold: i32,
        /// From 1.
        epoch: i32,
        /// Measured on training people, unless it starts with `validation_` or `test_`.
        measure: String,
        /// The measure's value in that epoch.
        value: f64,
    }
}

row! {
    /// One row per model and window, for the model's current version.
    pub struct PredictionRow {
        model: String,
        /// The `version` in `models`.
        model_version: String,
        recording_id: String,
        subject: String,
        session: Option<String>,
        task: Option<String>,
        window_index: i32,
        start_s: f64,
        /// `test` or `new`; `train` or `validation` only for people whom no fold held out.
        role: String,
        /// The fold that scored it; null for the mean of all folds.
        fold: Option<i32>,
        /// Of the positive class; null with several classes or a score.
        probability: Option<f64>,
        /// How the recording is unlike the training data; null if it is not.
        flags: Option<String>,
        /// When the prediction was made.
        scored_at: DateTime<Utc>,
        /// For a model of a score, the predicted one.
        value: Option<f64>,
        /// With `labels.target: classes`, the likeliest class.
        class: Option<String>,
        /// With `labels.target: classes`, each class's probability by its name.
        probabilities: Option<Numbers>,
    }
}

row! {
    /// One row per model and subject; with `labels.session`, per model and visit.
    pub struct SubjectPredictionRow {
        model: String,
        subject: String,
        label: Option<i32>,
        role: String,
        /// The mean over the subject's windows, like `value` and `probabilities`.
        probability: Option<f64>,
        /// How many windows were scored.
        windows: i64,
        /// Each flag that any of those has in `predictions`.
        flags: Option<String>,
        /// The visit, with `labels.session`.
        session: Option<String>,
        /// For a model of a score, the predicted one.
        value: Option<f64>,
        /// With `labels.target: classes`, the likeliest class.
        class: Option<String>,
        /// With `labels.target: classes`, each class's probability by its name.
        probabilities: Option<Numbers>,
        /// For a model of a score, the true one.
        true_value: Option<f64>,
        /// With `labels.target: classes`, the true class.
        true_class: Option<String>,
    }
}

row! {
    /// One row per model, level, task and metric, over the labelled people whom it was not fitted on.
    pub struct MetricRow {
        model: String,
        /// `window` or `subject` for the role `test`; `new_window` or `new_subject` for the role `new`.
        /// A model that scores sequences of windows has `sequence` in place of `window`.
        level: String,
        /// Null for all tasks together.
        task: Option<String>,
        /// Its name, like `auroc` or `balanced_accuracy`.
        metric: String,
        /// Null where undefined, like AUROC with one class.
        value: Option<f64>,
        /// The 95 % interval from 1,000 [resamples of people](statistics.md#intervals).
        ci_low: Option<f64>,
        /// The interval's upper end.
        ci_high: Option<f64>,
        /// How many people were tested.
        people: i32,
    }
}

row! {
    /// One row per run and stage.
    pub struct RunRow {
        /// The same for all stages of one pass.
        run_id: String,
        /// `run` or `score`.
        command: String,
        /// The pipeline's `name`.
        pipeline: String,
        /// The stage's name, or `catalog` for the search for recordings.
        stage: String,
        /// The stage's `kind`.
        kind: String,
        /// `ran`, `reused` or `failed`.
        outcome: String,
        /// Why it ran, or why it failed.
        reason: String,
        /// How many recordings, or models, were computed.
        computed: i64,
        /// When the pass or stage began.
        started_at: DateTime<Utc>,
        /// How long the stage took.
        duration_s: f64,
    }
}

macro_rules! fixed_tables {
    ($($constant:ident $name:literal $row:ty,)+) => {
        $(pub const $constant: &str = $name;)+

        pub const FIXED: &[&str] = &[$($name),+];

        /// Each table's name, schema and descriptions.
        pub fn described() -> Vec<(&'static str, SchemaRef, &'static [&'static str])> {
            vec![$(($name, <$row>::schema(), <$row>::DOCS)),+]
        }
    };
}

fixed_tables! {
    RECORDINGS "recordings" RecordingRow,
    SUBJECTS "subjects" SubjectRow,
    EVENTS "events" EventRow,
    PROBLEMS "problems" ProblemRow,
    ALIGNMENTS "alignments" AlignmentRow,
    SPLITS "splits" SplitRow,
    MODELS "models" ModelRow,
    TRAINING_LOG "training_log" LogRow,
    PREDICTIONS "predictions" PredictionRow,
    SUBJECT_PREDICTIONS "subject_predictions" SubjectPredictionRow,
    METRICS "metrics" MetricRow,
    RUNS "runs" RunRow,
    FORGOTTEN "forgotten" ForgottenRow,
}

row! {
    /// One row per subject id or recording that `forget` keeps from returning.
    pub struct ForgottenRow {
        /// A hash of the subject id, or a recording's content hash.
        digest: String,
    }
}

/// The model and the recording of a unit of `predictions`.
pub fn split_key(key: &str) -> (&str, &str) {
    key.split_once('/').unwrap_or((key, key))
}
