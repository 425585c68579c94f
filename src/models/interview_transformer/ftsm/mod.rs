//! `kind: ftsm`: ranks EEG channels by flexible temporal sequence matching, which is dynamic time
//! warping with absolute cost.
//!
//! | File | Holds |
//! |---|---|
//! | `settings` | the stage's keys |
//! | `distances` | the distances between one recording's channels, which all folds share |
//! | `ranking` | the votes of one fold's training people |
//! | `stage` | its checks, its fingerprints, and the order of its work |

mod distances;
mod ranking;
mod settings;
mod stage;

pub use self::settings::Ftsm;
