//! A finding of the audit, as its table holds it.

use crate::lake::rows::row;
use crate::recording::Severity;

row! {
    /// One row per finding of [the audit](audit.md).
    pub struct AuditRow {
        /// `acquisition`, `quality`, `covariate`, `stratum`, `permutation`, `gain`, `flow`,
        /// `attrition`, `duplicate`, `overlap`, `visits`, `leakage` or `checkpoint`.
        kind: String,
        /// `error`, `warning` or `info`.
        severity: String,
        /// The fact, like `channel set`; or the file, the fitted stage, or the step of the flow.
        name: String,
        model: Option<String>,
        /// Null for all strata together. In the flow, the label.
        stratum: Option<String>,
        /// A fact's, over the people of the split; or a model's, over the tested people.
        auroc: Option<f64>,
        /// Of the test that `kind` names; null where there is none.
        p_value: Option<f64>,
        /// How many people the finding rests on.
        people: Option<i32>,
        /// The finding as a sentence.
        message: String,
        /// What `value` is in, as `metrics` names it.
        metric: Option<String>,
        /// For `permutation`, the metric within folds; for `stratum`, within strata; for `gain`, the gain.
        value: Option<f64>,
        /// The 95 % interval of a gain.
        ci_low: Option<f64>,
        /// The interval's upper end.
        ci_high: Option<f64>,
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

    pub(super) fn with(self, metric: &str, value: f64) -> Self {
        Self { metric: Some(metric.to_owned()), value: value.is_finite().then_some(value), ..self }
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
