//! What the columns mean that many tables share. A table's own description of one comes first.

const SHARED: &[(&str, &str)] = &[
    ("recording_id", "The recording, as in `recordings`."),
    ("subject", "The subject's id, as in `subjects`."),
    ("session", "The visit, from the `session` in the recording's path; null without one."),
    ("task", "The condition, from the recording's path or the window's block; null without one."),
    ("window_index", "The window's number in its recording, as in the `windows` stage."),
    ("start_s", "The window's start, from the recording's first sample."),
    ("channel", "The channel's name."),
    ("model", "The name of the stage that fitted the model."),
    ("fold", "The fold of the split, from 0."),
    (
        "label",
        "1 for positive, 0 for negative, null for unlabelled; with classes or a score, as in `subjects`.",
    ),
    ("role", "What the subject was to the model, as in `predictions`."),
    ("eeg", "The EEG in µV, channel after channel."),
    ("eye", "Pupil sizes and gaze, channel after channel."),
    ("audio", "The sound."),
];

/// Empty for a column that is not shared.
pub fn shared_meaning(column: &str) -> &'static str {
    SHARED.iter().find(|(name, _)| *name == column).map_or("", |(_, meaning)| meaning)
}
