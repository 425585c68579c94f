//! A model's score among people who are alike in one fact.

use super::AuditRow;
use super::facts::Fact;
use crate::eval::metrics::{self, Scored};
use crate::lake::rows::row;

/// A fact with more strata gets only its score over all of them.
const LISTED_STRATA: usize = 24;

row! {
    /// One row per model, stratum of a fact that the audit knows, and metric, over the tested people.
    pub struct SubgroupRow {
        model: String,
        /// `acquisition`, `quality` or `covariate`.
        kind: String,
        /// The fact, like `sex`.
        name: String,
        /// Its value or range.
        stratum: String,
        metric: String,
        value: Option<f64>,
        ci_low: Option<f64>,
        ci_high: Option<f64>,
        people: i32,
    }
}

/// `scores` are NaN for people who were not tested.
pub fn add(
    model: &str,
    fact: &Fact,
    labels: &[bool],
    scores: &[f64],
    seed: u64,
    (rows, subgroups): (&mut Vec<AuditRow>, &mut Vec<SubgroupRow>),
) {
    let (mut members, name) = (vec![Vec::new(); fact.values.len()], &fact.name);
    for person in (0..labels.len()).filter(|&person| scores[person].is_finite()) {
        let own = &mut members[fact.strata[person]];
        own.push(Scored { person: own.len(), label: labels[person], probability: scores[person] });
    }
    let row = |stratum: Option<&String>, auroc: f64, people: usize, among: String| {
        let message = if auroc.is_nan() {
            format!("{among} there are not both classes")
        } else {
            format!("{among} `{model}` has AUROC {auroc:.2}")
        };
        AuditRow {
            model: Some(model.to_owned()),
            stratum: stratum.cloned(),
            ..AuditRow::new("stratum", "info", name, message).measured(auroc, f64::NAN, people)
        }
    };
    let pairs = |own: &[Scored]| {
        [false, true]
            .map(|class| own.iter().filter(|item| item.label == class).count() as f64)
            .into_iter()
            .product::<f64>()
    };
    let mixed = || members.iter().filter(|own| pairs(own) > 0.0);
    let within = mixed().map(|own| pairs(own) * metrics::auroc(own)).sum::<f64>()
        / mixed().map(|own| pairs(own)).sum::<f64>();
    rows.push(row(
        None,
        within,
        mixed().map(Vec::len).sum(),
        format!("among people of the same {name}"),
    ));
    for (own, stratum) in members
        .iter()
        .zip(&fact.values)
        .filter(|(own, _)| !own.is_empty() && members.len() <= LISTED_STRATA)
    {
        rows.push(row(
            Some(stratum),
            metrics::auroc(own),
            own.len(),
            format!("where the {name} is {stratum}"),
        ));
        for (metric, estimate) in metrics::NAMES.into_iter().zip(metrics::estimates(own, seed)) {
            let ([value, ci_low, ci_high], people) = (estimate.defined(), own.len() as i32);
            let [model, kind, name, stratum, metric] =
                [model, fact.kind, name, stratum, metric].map(str::to_owned);
            subgroups.push(SubgroupRow {
                model,
                kind,
                name,
                stratum,
                metric,
                value,
                ci_low,
                ci_high,
                people,
            });
        }
    }
}
