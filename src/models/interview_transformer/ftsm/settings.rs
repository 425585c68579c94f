//! The settings of `kind: ftsm`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::settings::Seconds;

fn four() -> usize {
    4
}

/// Ranks the EEG channels on each fold's training and unlabelled people, for a `train` stage's
/// `channels`. In each person, every channel votes for the one nearest to it by dynamic time
/// warping.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Ftsm {
    /// A `windows` stage.
    pub input: String,
    /// How many windows of each recording are compared, evenly spread.
    #[serde(default = "four")]
    pub windows: usize,
    /// Matched samples are at most this far apart. Default: no limit.
    pub band: Option<Seconds>,
    /// Keeps the stored ranking when recordings, labels or the split change. `run --refit STAGE` ranks
    /// anew.
    #[serde(default, skip_serializing)]
    pub keep: bool,
}
