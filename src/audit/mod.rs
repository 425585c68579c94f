//! The audit: what else than the signal explains a score. It follows every evaluation.

mod copies;
mod facts;
mod leaks;
mod strata;

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::facts::Fact;
pub use self::strata::SubgroupRow;
use crate::base::error::Result;
use crate::engine::stage::{Context, Graph};
use crate::engine::target::{SettingsHash, Target};
use crate::eval::confounds::People;
use crate::eval::split::Role;
use crate::lake::rows::{Row, row};
use crate::lake::schema::{METRICS, SUBJECT_PREDICTIONS, SUBJECTS, SubjectPredictionRow};
use crate::training::roles::{PredictionRole, Roles};
use crate::training::stored;

const ALGORITHM: u32 = 1;
/// Facts are a warning if they predict the label this well, and chance would hardly.
const WARNING_AUROC: f64 = 0.6;
const WARNING_P: f64 = 0.01;
const CHANCE_P: f64 = 0.05;

/// What the audit looks at.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Audit {
    /// Columns of the participants sheet. Default: those with the word age, sex, gender, site, centre, education or handedness.
    pub covariates: Option<Vec<String>>,
}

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
        p_value: Option<f64>,
        people: Option<i32>,
        message: String,
    }
}

impl AuditRow {
    fn new(kind: &str, severity: &str, name: &str, message: String) -> Self {
        Self {
            kind: kind.to_owned(),
            severity: severity.to_owned(),
            name: name.to_owned(),
            message,
            ..Self::default()
        }
    }

    fn measured(self, auroc: f64, p_value: f64, people: usize) -> Self {
        let [auroc, p_value] = [auroc, p_value].map(|value| value.is_finite().then_some(value));
        Self { auroc, p_value, people: Some(people as i32), ..self }
    }
}

/// The names of the audit's two tables. A stage that has one of them keeps it.
pub fn tables(graph: &Graph) -> [String; 2] {
    ["audit", "subgroup_metrics"].map(|name| {
        let is_free = |name: &String| {
            !graph.stages.contains_key(name) && graph.side_tables().all(|(side, _)| side != *name)
        };
        std::iter::successors(Some(name.to_owned()), |name| Some(format!("{name}_2")))
            .find(is_free)
            .unwrap_or_default()
    })
}

/// The people of a model's split, in order.
struct Sample<'a> {
    persons: Vec<&'a str>,
    people: People,
}

impl<'a> Sample<'a> {
    fn of(model: &str, context: &Context<'a>) -> Result<Self> {
        let rows = stored::rows(context.tables, model)?;
        let (roles, mut found) = (Roles::new(&rows, context.cohort), BTreeMap::new());
        for subject in context
            .cohort
            .subjects
            .values()
            .filter(|subject| roles.for_scoring(&subject.subject).role != PredictionRole::New)
        {
            let fold = (0..rows.len())
                .find(|&fold| roles.in_fold(&subject.subject, fold) == Some(Role::Test));
            found.extend(subject.label.map(|label| (subject.person.as_str(), (label == 1, fold))));
        }
        let (labels, folds) = found.values().copied().unzip();
        Ok(Self { persons: found.into_keys().collect(), people: People { labels, folds } })
    }

    /// How well each fact, and all of a kind together, predict the label.
    fn confounds(&self, facts: &[Fact], seed: u64) -> Vec<AuditRow> {
        let (mut sets, mut rows) = (Vec::<Vec<usize>>::new(), Vec::new());
        for kind in facts::KINDS {
            let own = Vec::from_iter((0..facts.len()).filter(|&at| facts[at].kind == kind));
            sets.extend(own.iter().map(|&at| vec![at]).chain((own.len() > 1).then(|| own.clone())));
            rows.extend(own.is_empty().then(|| {
                AuditRow::new(kind, "info", "all", format!("no {kind} fact differs between people"))
            }));
        }
        let (strata, tested) = (
            Vec::from_iter(facts.iter().map(|fact| &fact.strata)),
            self.people.folds.iter().flatten().count(),
        );
        for (set, [auroc, p_value]) in
            sets.iter().zip(self.people.predicted_by(&strata, &sets, seed))
        {
            let (warns, first) = (auroc >= WARNING_AUROC && p_value <= WARNING_P, &facts[set[0]]);
            let names = Vec::from_iter(set.iter().map(|&at| facts[at].name.as_str())).join(", ");
            let (name, subject, detail) = match set.len() {
                1 => (
                    names.as_str(),
                    format!("the {names} alone"),
                    format!(": {}", first.counts(&self.people.labels)),
                ),
                _ => ("all", format!("{} as a whole ({names})", first.kind), String::new()),
            };
            let verb = if warns { "predicts" } else { "is not shown to predict" };
            let message =
                format!("{subject} {verb} the label (AUROC {auroc:.2}, p = {p_value:.3}){detail}");
            rows.push(
                AuditRow::new(first.kind, if warns { "warning" } else { "info" }, name, message)
                    .measured(auroc, p_value, tested),
            );
        }
        rows
    }

    /// Each person's mean probability; NaN unless the model has tested them.
    fn scores(&self, model: &str, context: &Context) -> Result<Vec<f64>> {
        let mut sums = vec![[0.0; 2]; self.persons.len()];
        for row in context
            .tables
            .get(SUBJECT_PREDICTIONS)?
            .borrow()
            .rows::<SubjectPredictionRow>(|key| key == model)?
        {
            let person = context
                .cohort
                .subjects
                .get(&row.subject)
                .and_then(|subject| self.persons.binary_search(&subject.person.as_str()).ok());
            person
                .into_iter()
                .filter(|_| row.role == "test")
                .for_each(|at| sums[at] = [sums[at][0] + row.probability, sums[at][1] + 1.0]);
        }
        Ok(sums.into_iter().map(|[sum, count]| sum / count).collect())
    }

    fn permutation(&self, model: &str, scores: &[f64], seed: u64) -> AuditRow {
        let (labels, scores): (Vec<bool>, Vec<f64>) =
            self.people.labels.iter().zip(scores).filter(|(_, score)| score.is_finite()).unzip();
        let [auroc, p_value] =
            People { folds: vec![Some(0); labels.len()], labels }.scored_by(&scores, seed);
        let (severity, verdict) = if p_value <= CHANCE_P {
            ("info", "beats")
        } else {
            ("warning", "is not shown to beat")
        };
        let message = format!("`{model}` {verdict} chance (AUROC {auroc:.2}, p = {p_value:.3})");
        AuditRow {
            model: Some(model.to_owned()),
            ..AuditRow::new("permutation", severity, "labels", message).measured(
                auroc,
                p_value,
                scores.len(),
            )
        }
    }
}

impl Audit {
    fn rows(
        &self,
        models: &[String],
        context: &Context,
    ) -> Result<(Vec<AuditRow>, Vec<SubgroupRow>)> {
        let sample = Sample::of(&models[0], context)?;
        let facts = facts::gather(&sample.persons, context.cohort, self.covariates.as_deref())?;
        let (mut rows, mut subgroups) = (sample.confounds(&facts, context.seed), Vec::new());
        rows.extend(copies::rows(context.cohort));
        for model in models {
            let scores = sample.scores(model, context)?;
            rows.push(sample.permutation(model, &scores, context.seed));
            rows.extend(leaks::rows(model, context)?);
            facts.iter().for_each(|fact| {
                strata::add(
                    model,
                    fact,
                    &sample.people.labels,
                    &scores,
                    context.seed,
                    (&mut rows, &mut subgroups),
                )
            });
        }
        rows.sort_by_key(|row| {
            ["error", "warning"].iter().position(|severity| *severity == row.severity).unwrap_or(2)
        });
        Ok((rows, subgroups))
    }

    /// Brings the tables up to date, and returns the audit. A scoring pass does so only if a metric has changed.
    pub fn record(&self, context: &Context, scoring: bool) -> Result<Vec<AuditRow>> {
        let (Context { tables, cohort, .. }, evaluated) =
            (context, context.tables.planned(METRICS));
        if evaluated.is_empty() {
            return Ok(Vec::new());
        }
        let contents = Vec::from_iter(cohort.recordings.iter().map(|own| {
            (
                &own.found.path,
                own.scan.as_ref().map(|scan| (&scan.content_hash, &scan.device, scan.month)),
            )
        }));
        let fingerprint = SettingsHash::new(ALGORITHM, &evaluated).on(&(
            self,
            contents,
            tables.planned(SUBJECTS),
        ));
        let [audit, subgroups] = self::tables(context.graph)
            .map(|name| Target::whole(&name, [(name.clone(), fingerprint.clone())].into()));
        let change = tables.change(&audit)?;
        if change.first_run || change.settings_changed || !scoring && !change.is_empty() {
            let rows = self.rows(&Vec::from_iter(evaluated.into_keys()), context)?;
            tables.put(&subgroups, &subgroups.table, || Ok(SubgroupRow::batch(&rows.1)))?;
            tables.put(&audit, &audit.table, || Ok(AuditRow::batch(&rows.0)))?;
        }
        tables.get(&audit.table)?.borrow().rows(|_| true)
    }
}
