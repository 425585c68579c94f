//! A model's score among people who are alike in one fact.

use super::facts::Fact;
use super::row::AuditRow;
use crate::eval::metrics::{self, Scored};
use crate::lake::rows::row;
use crate::recording::Severity;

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
        /// As in `metrics`.
        metric: String,
        /// Null where undefined, like AUROC with one class.
        value: Option<f64>,
        /// The lower end of the 95 % interval.
        ci_low: Option<f64>,
        /// Its upper end.
        ci_high: Option<f64>,
        /// How many tested people the stratum has.
        people: i32,
    }
}

/// A model's tested people, divided by a fact.
pub struct Stratified<'a> {
    model: &'a str,
    fact: &'a Fact,
    /// Of each stratum.
    members: Vec<Vec<Scored>>,
}

impl<'a> Stratified<'a> {
    /// `scores` are NaN for people who were not tested.
    pub fn new(model: &'a str, fact: &'a Fact, labels: &[bool], scores: &[f64]) -> Self {
        let mut members = vec![Vec::new(); fact.values.len()];
        for person in (0..labels.len()).filter(|&person| scores[person].is_finite()) {
            let stratum = &mut members[fact.strata[person]];
            stratum.push(Scored {
                person: stratum.len(),
                label: labels[person],
                probability: scores[person],
            });
        }
        Self { model, fact, members }
    }

    /// The strata that get rows of their own, with their names.
    fn listed(&self) -> impl Iterator<Item = (&Vec<Scored>, &String)> {
        let named = self.members.iter().zip(&self.fact.values);
        named.filter(|(members, _)| !members.is_empty() && self.members.len() <= LISTED_STRATA)
    }

    /// The AUROC over all pairs of people within a stratum, and then each stratum's.
    pub fn audit_rows(&self) -> Vec<AuditRow> {
        let name = &self.fact.name;
        let mixed = || self.members.iter().filter(|members| pairs(members) > 0.0);
        let ordered_pairs: f64 =
            mixed().map(|members| pairs(members) * metrics::auroc(members)).sum();
        let all_pairs: f64 = mixed().map(|members| pairs(members)).sum();
        let people = mixed().map(Vec::len).sum();

        let among = format!("among people of the same {name}");
        let mut rows = vec![self.audit_row(&among, ordered_pairs / all_pairs, people)];
        for (members, stratum) in self.listed() {
            let among = format!("where the {name} is {stratum}");
            let row = self.audit_row(&among, metrics::auroc(members), members.len());
            rows.push(AuditRow { stratum: Some(stratum.clone()), ..row });
        }
        rows
    }

    fn audit_row(&self, among: &str, auroc: f64, people: usize) -> AuditRow {
        let message = if auroc.is_nan() {
            format!("{among} there are not both classes")
        } else {
            format!("{among} `{}` has AUROC {auroc:.2}", self.model)
        };
        let row = AuditRow::new("stratum", Severity::Info, &self.fact.name, message);
        row.of_model(self.model).measured(auroc, f64::NAN, people)
    }

    pub fn subgroup_rows(&self, seed: u64) -> Vec<SubgroupRow> {
        let mut rows = Vec::new();
        for (members, stratum) in self.listed() {
            let estimates = metrics::estimates(members, seed);
            for (metric, estimate) in metrics::NAMES.into_iter().zip(estimates) {
                let [value, ci_low, ci_high] = estimate.defined();
                rows.push(SubgroupRow {
                    model: self.model.to_owned(),
                    kind: self.fact.kind.name().to_owned(),
                    name: self.fact.name.clone(),
                    stratum: stratum.clone(),
                    metric: metric.to_owned(),
                    value,
                    ci_low,
                    ci_high,
                    people: members.len() as i32,
                });
            }
        }
        rows
    }
}

/// The pairs of one negative and one positive person.
fn pairs(members: &[Scored]) -> f64 {
    let positives = members.iter().filter(|member| member.label).count();
    (members.len() - positives) as f64 * positives as f64
}
