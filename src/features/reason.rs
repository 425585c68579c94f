//! Why a value is null.

use std::collections::BTreeSet;

use crate::recording::Finding;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    FlatChannel,
    TooFewWindows,
    NoPartner,
    /// The partner is there, and is flat or has too few windows.
    UnusablePartner,
    NoFit,
    NoAlphaPeak,
    NoFixation,
    NotLookedAt,
    NoVoice,
    /// The formula has no value, as for a band above half the rate.
    Undefined,
}

pub type Reasons = BTreeSet<Reason>;

impl Reason {
    /// As `null_reason` has it.
    pub fn code(self) -> &'static str {
        match self {
            Self::FlatChannel => "flat_channel",
            Self::TooFewWindows => "too_few_windows",
            Self::NoPartner => "no_partner",
            Self::UnusablePartner => "unusable_partner",
            Self::NoFit => "no_fit",
            Self::NoAlphaPeak => "no_alpha_peak",
            Self::NoFixation => "no_fixation",
            Self::NotLookedAt => "not_looked_at",
            Self::NoVoice => "no_voice",
            Self::Undefined => "undefined",
        }
    }

    /// What `problems` says of it, where it is a fault of the recording and not a fact about the
    /// person.
    pub fn finding(self, channels: &str) -> Option<Finding> {
        let since = |cause: &str| format!("values of {channels} are null, since {cause}");
        Some(match self {
            Self::FlatChannel => Finding::warning("flat_channel", since("the signal is flat")),
            Self::TooFewWindows => Finding::warning(
                "too_few_windows",
                since("there are fewer windows than `min_windows`"),
            ),
            Self::NoPartner => {
                Finding::warning("no_partner", since("no electrode is known opposite"))
            }
            Self::UnusablePartner => {
                Finding::warning("unusable_partner", since("the electrode opposite has no values"))
            }
            Self::NoFit => Finding::warning("no_fit", since("the windows do not suit `fit_range`")),
            _ => return None,
        })
    }
}
