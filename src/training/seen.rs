//! Whose recordings have shaped some weights, in a form that outlasts cutting and renaming a file.
//!
//! It travels with the weights, so that another lake can tell whether they have met its test people.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::people::People;
use crate::base::error::Result;
use crate::base::hash::fingerprint;
use crate::catalog::ids;
use crate::dsp::landmarks::{self, Mark};
use crate::engine::cohort::{Cohort, Usable, decode_marks};
use crate::eval::split::Role;
use crate::nn::weights::Weights;

const FACT: &str = "seen_people";
/// The measure of the training log that counts the tested subjects whose ids a checkpoint has seen.
pub const NAMESAKES: &str = "checkpoint_namesakes";

#[derive(Default, Serialize, Deserialize)]
pub struct Seen {
    /// A digest of each subject's id, without its cohort and however it is spelled.
    subjects: BTreeSet<String>,
    /// Each recording's landmarks, as its scan has them.
    marks: BTreeSet<String>,
}

impl Seen {
    /// The people who have one of these roles.
    pub fn among(cohort: &Cohort, people: &People, roles: &[Role]) -> Self {
        let has_role = |(found, _): &Usable| {
            people.role(&found.subject).is_some_and(|role| roles.contains(&role))
        };

        let mut seen = Self::default();
        for (found, scan) in cohort.to_fit().filter(has_role) {
            seen.subjects.insert(fingerprint(&ids::key(found.id_in_cohort())));
            seen.marks.insert(scan.marks.clone());
        }
        seen
    }

    /// Nobody, for weights that do not say.
    pub fn of(weights: &Weights) -> Result<Self> {
        Ok(weights.fact::<Option<Self>>(FACT)?.unwrap_or_default())
    }

    pub fn store(&self, weights: Weights) -> Weights {
        weights.with(FACT, self)
    }

    pub fn add(&mut self, other: Self) {
        self.subjects.extend(other.subjects);
        self.marks.extend(other.marks);
    }

    /// How many subject ids both have.
    pub fn namesakes(&self, other: &Self) -> usize {
        self.subjects.intersection(&other.subjects).count()
    }

    /// How many of `other`'s recordings share a stretch of samples with one of these.
    pub fn overlapping(&self, other: &Self) -> usize {
        let all = self.marks.iter().chain(&other.marks);
        let marks: Vec<Vec<Mark>> = all.map(|digits| decode_marks(digits).collect()).collect();

        let own = self.marks.len();
        let pairs = landmarks::overlaps(&marks).into_keys();
        let across = pairs.filter(|&[first, second]| first < own && second >= own);
        across.map(|[_, second]| second).collect::<BTreeSet<_>>().len()
    }
}
