//! A model's score among people who are alike in one fact.

use super::facts::Fact;
use super::row::AuditRow;
use super::tested::Association;
use crate::eval::evaluation::{self, Case, Evaluation};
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
    members: Vec<Evaluation<'a>>,
    /// Everyone, with their stratum in the place of their fold.
    within: Evaluation<'a>,
}

impl<'a> Stratified<'a> {
    /// `places` has each tested person's position among the fact's people.
    pub fn new(
        model: &'a str,
        fact: &'a Fact,
        tested: &Evaluation<'a>,
        places: &[Option<usize>],
    ) -> Self {
        let mut members = vec![Vec::new(); fact.values.len()];
        let mut within = Vec::new();
        for case in tested.cases() {
            let Some(place) = places[case.person] else { continue };
            members[fact.strata[place]].push(case.clone());
            within.push(Case { fold: fact.strata[place], ..case.clone() });
        }

        let evaluation = |cases| Evaluation::new(tested.endpoint, cases);
        Self {
            model,
            fact,
            members: members.into_iter().map(evaluation).collect(),
            within: evaluation(within),
        }
    }

    /// The strata that get rows of their own, with their names.
    fn listed(&self) -> impl Iterator<Item = (&Evaluation<'a>, &String)> {
        let named = self.members.iter().zip(&self.fact.values);
        named.filter(|(members, _)| {
            !members.cases().is_empty() && self.members.len() <= LISTED_STRATA
        })
    }

    /// The model's score over all pairs of people within a stratum, and then each stratum's.
    pub fn audit_rows(&self) -> Vec<AuditRow> {
        let name = &self.fact.name;
        let Association { pooled, within_folds, .. } = Association::of(self.within.endpoint);
        let is_mixed = |members: &&Evaluation| {
            members.cases().array_windows().any(|[a, b]| a.truth != b.truth)
        };
        let people = self.members.iter().filter(is_mixed).map(Evaluation::people).sum();

        let among = format!("among people of the same {name}");
        let mut rows = vec![self.audit_row(&among, self.within.value(within_folds), people)];
        for (members, stratum) in self.listed() {
            let among = format!("where the {name} is {stratum}");
            let row = self.audit_row(&among, members.value(pooled), members.people());
            rows.push(AuditRow { stratum: Some(stratum.clone()), ..row });
        }
        rows
    }

    fn audit_row(&self, among: &str, value: f64, people: usize) -> AuditRow {
        let Association { pooled, word, .. } = Association::of(self.within.endpoint);
        let message = if value.is_nan() {
            format!("{among} the labels do not differ")
        } else {
            format!("{among} `{}` has {word} {value:.2}", self.model)
        };

        let auroc = if pooled == "auroc" { value } else { f64::NAN };
        let row = AuditRow::new("stratum", Severity::Info, &self.fact.name, message);
        row.of_model(self.model).measured(auroc, f64::NAN, people).with(pooled, value)
    }

    pub fn subgroup_rows(&self, seed: u64) -> Vec<SubgroupRow> {
        let mut rows = Vec::new();
        for (members, stratum) in self.listed() {
            let names = evaluation::names(members.endpoint);
            for (metric, estimate) in names.into_iter().zip(members.estimates(seed)) {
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
                    people: members.people() as i32,
                });
            }
        }
        rows
    }
}
