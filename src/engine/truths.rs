//! What is true of each labelled subject, or of each of their visits, as plain data.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::eval::endpoint::Endpoint;

/// Values of the participants sheet, by column name.
pub type Covariates = BTreeMap<String, String>;

/// One label.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Truth {
    /// As the recordings spell it. `None` stands for all of the subject's.
    pub session: Option<String>,
    /// As [`Endpoint`] describes it; `None` for a visit whose row has no label.
    pub value: Option<f64>,
    /// The cells of a visit's own row.
    pub covariates: Covariates,
}

/// Why someone who has a label is no subject.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Loss {
    NoFile,
    Unreadable,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Truths {
    pub endpoint: Endpoint,
    /// Whether any label is that of a visit.
    pub per_visit: bool,
    /// A score from here up has the `label` 1 in `subjects`.
    pub cut: f64,
    pub of_subjects: BTreeMap<String, Vec<Truth>>,
    /// Each with the `label` that they would have in `subjects`.
    pub lost: Vec<(Loss, i32)>,
}

impl Truths {
    pub fn visit(&self, subject: &str, session: Option<&str>) -> Option<&Truth> {
        let mut own = self.of_subjects.get(subject)?.iter();
        own.find(|truth| truth.session.is_none() || truth.session.as_deref() == session)
    }

    /// The label of a recording of this subject and session.
    pub fn of(&self, subject: &str, session: Option<&str>) -> Option<f64> {
        self.visit(subject, session)?.value
    }

    /// The `label` column of a true value: its class, or the half of the scores that it is in.
    pub fn label(&self, value: f64) -> i32 {
        if self.endpoint == Endpoint::Score { i32::from(value >= self.cut) } else { value as i32 }
    }

    /// A `label` in words that can follow a count of people.
    pub fn label_name(&self, label: i32) -> String {
        match (&self.endpoint, label) {
            (Endpoint::Binary, 0) => "negative".to_owned(),
            (Endpoint::Binary, _) => "positive".to_owned(),
            (Endpoint::Classes(names), _) => format!("in class {}", names[label as usize]),
            (Endpoint::Score, 0) => format!("scoring below {}", self.cut),
            (Endpoint::Score, _) => format!("scoring {} or more", self.cut),
        }
    }

    /// Whether the `label` in `subjects` says all there is to say.
    pub fn are_plain(&self) -> bool {
        self.endpoint == Endpoint::Binary && !self.per_visit
    }

    /// What a fingerprint must cover of a subject's labels.
    pub fn identity(&self, subject: &str) -> Vec<(Option<&str>, f64)> {
        let own = self.of_subjects.get(subject).into_iter().flatten();
        own.filter_map(|truth| Some((truth.session.as_deref(), truth.value?))).collect()
    }
}
