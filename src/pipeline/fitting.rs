//! A pass of `run` or `plan`: the catalog, and then each stage after its inputs.
//!
//! Scoring passes may write while a stage is fitted. If any has, the run starts over before it next
//! writes, so that it undoes none of their work. It then keeps its models, and fits the remaining
//! ones on the recordings that it began with.

use std::collections::{BTreeSet, HashSet};
use std::time::Instant;

use super::outline::Outline;
use super::pass::{Pass, Work};
use super::run::{Command, Resources, order};
use super::succession::Succession;
use super::{Pipeline, kept, unfinished};
use crate::base::error::{Error, Kind, Result};
use crate::base::progress::log;
use crate::catalog::Purpose;
use crate::engine::stage::Context;
use crate::engine::tables::Tables;
use crate::lake::lock::Locks;
use crate::lake::schema::{MODELS, TRAINING_LOG};
use crate::stages::sql::Sql;
use crate::stages::train::Train;
use crate::training::stored;

/// A run, over all the times that it starts over.
pub struct Run<'a> {
    pipeline: &'a Pipeline,
    command: Command<'a>,
    locks: &'a Locks,
    pub pass: Pass<'a>,
    /// The ids of the recordings to fit on, once they are fixed.
    begun_with: Option<BTreeSet<String>>,
    /// The fitted stages that are done.
    settled: HashSet<String>,
    /// Whether scoring passes could write since the tables were last compared with the lake.
    admitted_scorers: bool,
    /// How many recordings arrived after those to fit on were fixed.
    pub late: usize,
}

impl<'a> Run<'a> {
    pub fn new(
        pipeline: &'a Pipeline,
        command: Command<'a>,
        locks: &'a Locks,
        begun_with: Option<BTreeSet<String>>,
    ) -> Self {
        Self {
            pipeline,
            command,
            locks,
            pass: Pass::new(command, &pipeline.name),
            begun_with,
            settled: HashSet::new(),
            admitted_scorers: false,
            late: 0,
        }
    }

    pub fn attempt(&mut self, tables: &Tables, resources: &Resources) -> Result<()> {
        let Self { pipeline, command, .. } = *self;
        let scope = command.scope();
        let graph = &pipeline.graph;
        self.pass.failures.clear();
        self.admitted_scorers = false;
        tables.read(&pipeline.own_tables())?;

        let clock = Instant::now();
        let purpose = if command.is_plan() { Purpose::Plan } else { Purpose::Run };
        let mut succession = Succession::new(pipeline, tables, scope.prune)?;
        let catalog = pipeline.catalog(&graph.sources, self.begun_with.as_ref());
        let survey = catalog.survey(tables, purpose, &succession.absence(scope.prune))?;
        if !command.is_plan() {
            if survey.has_missing() || !kept::with_lost_rows(graph, tables)?.is_empty() {
                self.rehearse(tables, resources)?;
            }
            succession.outline.store(&tables.lake)?;
        }
        let cohort = catalog.build(tables, purpose, survey).inspect_err(|error| {
            // Scoring must not follow a pipeline whose sheet, say, cannot be read.
            if !command.is_plan() && error.kind != Kind::Conflict {
                let _ = succession.earlier.store(&tables.lake);
            }
        })?;
        self.pass.record_catalog(&cohort, clock.elapsed());
        self.late = cohort.late.len();

        let context = &Context {
            tables,
            graph,
            cohort: &cohort,
            seed: pipeline.seed,
            refit: scope.refit,
            peers: resources.peers,
        };
        let result = self.take_stages(context, &mut succession);
        self.pass.finish(context, result)?;
        self.pass.outcome.versions = tables.planned(MODELS);

        let is_whole = scope.until.is_none() && self.pass.failures.is_empty();
        if command.is_plan() {
            if is_whole {
                self.pass.outcome.discards.extend(succession.discards(
                    pipeline,
                    tables,
                    scope.prune,
                )?);
            }
            return Ok(());
        }

        self.pass.outcome.audit = pipeline.audit.record(context, false)?;
        if is_whole { succession.complete(pipeline, tables, scope.prune) } else { Ok(()) }
    }

    /// Plans the run, so that one that needs a missing recording or a kept model's lost rows is
    /// refused before it has changed anything.
    fn rehearse(&self, tables: &Tables, resources: &Resources) -> Result<()> {
        let plan = Command::Plan(self.command.scope());
        let mut rehearsal = Run::new(self.pipeline, plan, self.locks, self.begun_with.clone());
        rehearsal.settled.clone_from(&self.settled);
        rehearsal.attempt(&tables.afresh(), resources)
    }

    fn take_stages(&mut self, context: &Context, succession: &mut Succession) -> Result<()> {
        let Context { graph, cohort, tables, .. } = *context;
        Pass::require_recordings(cohort)?;

        let order = order(graph, self.command.scope().until)?;
        let is_to_train =
            |name: &String| graph.stages[name].is::<Train>() && !self.settled.contains(name);
        if let Err(why) = &cohort.folds
            && order.iter().any(is_to_train)
        {
            return Err(Error::failed(format!("nothing can be trained: {why}")));
        }

        let mut failed: Vec<&String> = Vec::new();
        for name in &order {
            let stage = &graph.stages[name];
            if stage.is_fitted() {
                self.take_fitted(name, context, &succession.outline)?;
                if !self.command.is_plan() {
                    succession.model_is_current(name, context)?;
                }
                continue;
            }
            if stage.inputs(graph).iter().any(|input| failed.contains(&input)) {
                failed.push(name);
                continue;
            }

            let work = self.pass.prepare(name, context)?;
            if work.is_due() {
                self.require_undisturbed(tables)?;
            }

            // No model reads a query's result, so one that fails holds none back.
            let result = self.pass.take(work, context);
            if result.is_err() && stage.is::<Sql>() {
                failed.push(name);
                self.pass.tolerate(result)?;
            } else {
                result?;
            }
        }
        self.require_undisturbed(tables)
    }

    fn require_undisturbed(&mut self, tables: &Tables) -> Result<()> {
        if std::mem::take(&mut self.admitted_scorers) && tables.are_overtaken()? {
            return Err(Error::new(
                Kind::Conflict,
                "a scoring pass has written during the training",
            ));
        }
        Ok(())
    }

    fn take_fitted(&mut self, name: &str, context: &Context, outline: &Outline) -> Result<()> {
        let Context { graph, cohort, tables, .. } = *context;
        let stage = &graph.stages[name];
        if self.settled.contains(name) {
            for table in stage.side_tables(name, graph) {
                tables.plan_stored(&table, |_| true)?;
            }
            let plan_own = |table| tables.plan_stored(table, |key| key == name);
            return [MODELS, TRAINING_LOG].into_iter().try_for_each(plan_own);
        }

        let mut refit = context.refit.to_vec();
        if kept::is_read_otherwise(name, context, outline)? {
            refit.push(name.to_owned());
        }
        let work = self.prepare_fitted(name, &Context { refit: &refit, ..*context })?;
        kept::require_rows(name, &work.targets[0].units[name], context)?;
        if work.is_due() && !self.command.is_plan() {
            let to_fit = || cohort.to_fit().map(|(found, _)| found.id.clone()).collect();
            self.begun_with.get_or_insert_with(to_fit);
            self.admitted_scorers = true;
        }

        // A fit is noted as unfinished for as long as it is.
        let locks = self.locks;
        self.pass.take_by(work, context, |targets| {
            unfinished::begin(name, &targets[0].units[name], context)?;
            locks.admitting_scorers(|| stage.run(name, context, targets))?;
            unfinished::end(&tables.lake.store, name)
        })?;

        // Until something is fitted, a run that starts over may take in what has arrived.
        if self.begun_with.is_some() {
            self.settled.insert(name.to_owned());
        }
        Ok(())
    }

    /// A lost fold is fitted again, which takes the cohort that the others were fitted on.
    fn prepare_fitted<'n>(&self, name: &'n str, context: &Context) -> Result<Work<'n>> {
        let tables = context.tables;
        let lost = stored::lost_weights(tables, name)?;
        let Some(path) = lost.first().map(|path| format!("{}/{path}", tables.lake.store)) else {
            return self.pass.prepare(name, context);
        };
        log("warning", format!("{path} is lost"));

        let version = stored::rows(tables, name)?.remove(0).version;
        tables.get(MODELS)?.borrow_mut().outdate(name);
        let refit = [name.to_owned()];
        let mut work = self.pass.prepare(name, &Context { refit: &refit, ..*context })?;
        work.changes[0].damaged = true;

        let is_kept = context.graph.stages[name].is_kept() && !context.refit.contains(&refit[0]);
        if is_kept && work.targets[0].units[name] != version && !work.changes[0].settings_changed {
            return Err(Error::failed(format!(
                "{path} is lost, and the cohort that `{name}` was fitted on has changed since; \
                 restore the file, or fit it anew with `--refit {name}`"
            )));
        }
        Ok(work)
    }
}
