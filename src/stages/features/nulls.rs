//! Gathers the faults behind a recording's null values into one finding each.

use std::collections::BTreeMap;

use indexmap::IndexSet;

use crate::features::reason::{Reason, Reasons};
use crate::recording::Finding;

/// The channels that each reason holds for.
#[derive(Default)]
pub struct Nulls(BTreeMap<Reason, IndexSet<String>>);

impl Nulls {
    /// Notes a row's reasons, and returns its `null_reason`.
    pub fn note(&mut self, channel: &str, reasons: &Reasons) -> Option<String> {
        for &reason in reasons {
            self.0.entry(reason).or_default().insert(channel.to_owned());
        }

        let codes: Vec<&str> = reasons.iter().map(|reason| reason.code()).collect();
        (!codes.is_empty()).then(|| codes.join(", "))
    }

    pub fn findings(self) -> Vec<Finding> {
        let finding = |(reason, channels): (Reason, IndexSet<String>)| {
            reason.finding(&Vec::from_iter(channels).join(", "))
        };
        self.0.into_iter().filter_map(finding).collect()
    }
}
