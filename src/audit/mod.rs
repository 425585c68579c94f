//! The audit: what else than the signal explains a score. It follows every evaluation, reads only
//! the cohort and the stored records, and changes no model or prediction.

mod copies;
mod facts;
mod flow;
mod leaks;
mod row;
mod sample;
mod strata;
mod tested;
mod visits;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::row::AuditRow;
use self::sample::Sample;
use self::strata::Stratified;
pub use self::strata::SubgroupRow;
use crate::base::error::Result;
use crate::engine::stage::{Context, Graph};
use crate::engine::target::{SettingsHash, Target};
use crate::lake::rows::Row;
use crate::lake::schema::{METRICS, SUBJECTS};
use crate::stages::score::read_predictions;
use crate::stages::score::summary::{self, Labelled, Level};
use crate::stages::train::Train;

/// Part of the fingerprint, so that raising it has every lake audited anew.
const ALGORITHM: u32 = 2;

/// What the audit looks at.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Audit {
    /// Columns of the participants sheet. Default: those with the word age, sex, gender, site,
    /// centre, education or handedness.
    pub covariates: Option<Vec<String>>,
}

/// The names of the audit's two tables. A stage that has one of them keeps it.
pub fn tables(graph: &Graph) -> [String; 2] {
    let is_taken = |name: &str| {
        graph.stages.contains_key(name) || graph.side_tables().any(|(side, _)| side == name)
    };
    ["audit", "subgroup_metrics"].map(|usual| {
        let mut name = usual.to_owned();
        while is_taken(&name) {
            name += "_2";
        }
        name
    })
}

impl Audit {
    /// Brings the tables up to date, and returns the audit. A scoring pass does so only if a metric
    /// has changed.
    pub fn record(&self, context: &Context, scoring: bool) -> Result<Vec<AuditRow>> {
        let Context { tables, cohort, graph, .. } = context;
        let evaluated = tables.planned(METRICS);
        if evaluated.is_empty() {
            return Ok(Vec::new());
        }

        let mut contents = Vec::new();
        for recording in &cohort.recordings {
            let scan = recording.scan.as_ref();
            let content =
                scan.map(|scan| (&scan.content_hash, &scan.device, scan.month, scan.hardware));
            contents.push((&recording.found.path, content));
        }
        let inputs = (self, contents, tables.planned(SUBJECTS), &cohort.truths);
        let fingerprint = SettingsHash::new(ALGORITHM, &evaluated).on(&inputs);
        let [audit, subgroups] = self::tables(graph)
            .map(|name| Target::whole(&name, [(name.clone(), fingerprint.clone())].into()));

        // The metrics stand in the place of settings here.
        let change = tables.change(&audit)?;
        let metrics_changed = change.first_run || change.settings_changed;
        let is_due = !change.is_empty() || !tables.change(&subgroups)?.is_empty();
        if metrics_changed || (!scoring && is_due) {
            let models: Vec<String> = evaluated.into_keys().collect();
            let (audit_rows, subgroup_rows) = self.rows(&models, context)?;
            // A scoring pass checks only `audit`, so it is written last.
            tables.put(&subgroups, &subgroups.table, || Ok(SubgroupRow::batch(&subgroup_rows)))?;
            tables.put(&audit, &audit.table, || Ok(AuditRow::batch(&audit_rows)))?;
        }
        tables.get(&audit.table)?.borrow().rows(|_| true)
    }

    fn rows(
        &self,
        models: &[String],
        context: &Context,
    ) -> Result<(Vec<AuditRow>, Vec<SubgroupRow>)> {
        let sample = Sample::of(&models[0], context)?;
        let facts = facts::gather(&sample.persons, context.cohort, self.covariates.as_deref())?;
        let mut rows = sample.confounds(&facts, context.seed);
        rows.extend(copies::rows(context.cohort));
        rows.extend(visits::row(&models[0], context)?);

        let mut subgroups = Vec::new();
        for model in models {
            let context = &context.of_model(model);
            let cohort = context.cohort;
            let is_labelled = |subject: &str| cohort.subjects[subject].label.is_some();
            let predictions = read_predictions(model, context, is_labelled)?;
            let held_out = predictions.iter().filter(|row| summary::is_test(&row.role));
            let labelled = Labelled::among(held_out, cohort);
            let tested = labelled.at(Level::Subject);

            rows.push(tested::chance_row(model, &tested, context.seed));
            rows.extend(tested::gain_row(
                model,
                &labelled,
                &self.covariates_of(model, context),
                context,
            )?);
            rows.extend(leaks::rows(model, &predictions, context)?);
            rows.extend(flow::rows(model, &predictions, context)?);

            let place = |person| sample.persons.binary_search(person).ok();
            let places: Vec<Option<usize>> = labelled.persons.iter().map(place).collect();
            for fact in &facts {
                let stratified = Stratified::new(model, fact, &tested, &places);
                rows.extend(stratified.audit_rows());
                subgroups.extend(stratified.subgroup_rows(context.seed));
            }
        }

        rows.sort_by_key(AuditRow::rank);
        Ok((rows, subgroups))
    }

    /// What a model's gain is measured over: the audit's covariates, and any of its own.
    fn covariates_of(&self, model: &str, context: &Context) -> Vec<String> {
        let mut names = facts::covariate_names(context.cohort, self.covariates.as_deref());
        names.extend(
            context.graph.get::<Train>(model).into_iter().flat_map(|own| own.model.covariates()),
        );
        names.sort();
        names.dedup();
        names
    }
}
