//! A finding of the audit, as its table holds it.

use crate::lake::rows::row;
use crate::recording::Severity;

row! {
    /// One row per finding of [the audit](audit.md).
    pub struct AuditRow {
        /// `acquisition`, `quality`, `covariate`, `stratum`, `permutation`, `duplicate`, `overlap` or `leakage`.
        kind: String,
        /// `error`, `warning` or `info`.
        severity: String,
        /// The fact, like `channel set`; or the file, or the fitted stage.
        name: String,
        model: Option<String>,
        /// Null for all strata together.
        stratum: Option<String>,
        /// Over the tested people.
        auroc: Option<f64>,
        /// Of the test that `kind` names; null where there is none.
        p_value: Option<f64>,
        /// How many people the finding rests on.
        people: Option<i32>,
        /// The finding as a sentence.
        message: String,
    }
}

impl AuditRow {
    pub(super) fn new(kind: &str, severity: Severity, name: &str, message: String) -> Self {
        Self {
            kind: kind.to_owned(),
            severity: severity.name().to_owned(),
            name: name.to_owned(),
            message,
            ..Self::default()
        }
    }

    pub(super) fn of_model(self, model: &str) -> Self {
        Self { model: Some(model.to_owned()), ..self }
    }

    /// A value that is not finite becomes null.
    pub(super) fn measured(self, auroc: f64, p_value: f64, people: usize) -> Self {
        let [auroc, p_value] = [auroc, p_value].map(|value| value.is_finite().then_some(value));
        Self { auroc, p_value, people: Some(people as i32), ..self }
    }

    /// Sorts errors first, then warnings.
    pub(super) fn rank(&self) -> u8 {
        match self.severity.as_str() {
            "error" => 0,
            "warning" => 1,
            _ => 2,
        }
    }
}
