//! One pass over a pipeline: `plan`, `run` or `score`.
//!
//! A pass builds the catalog, and then takes the stages with their inputs first. A stage runs only
//! if the lake differs from its targets. A pass that loses a commit to another process starts over.

use std::sync::Arc;
use std::time::{Duration, Instant};

use burn::tensor::Device;
use chrono::Utc;

use super::outline::Outline;
use super::{Pipeline, findings, rescore};
use crate::audit::AuditRow;
use crate::base::error::{Error, Kind, Result, Within, suggest};
use crate::base::interrupt;
use crate::base::progress::log;
use crate::catalog::{Catalog, Purpose};
use crate::engine::stage::{Context, Graph, Output, Stage};
use crate::engine::tables::Tables;
use crate::engine::target::{Change, Target};
use crate::lake::rows::Row;
use crate::lake::schema::{FIXED, METRICS, MetricRow, ProblemRow, RUNS, RunRow};
use crate::lake::{Cluster, Lake};
use crate::nn::peers::Peers;
use crate::recording::Severity;
use crate::registry::REGISTRY;
use crate::stages::train::Train;

/// How often a pass starts over because another process committed first.
const MAX_CONFLICTS: u32 = 40;

#[derive(Clone, Copy, PartialEq)]
pub enum Command<'a> {
    Plan { until: Option<&'a str> },
    Run { until: Option<&'a str> },
    Score,
}

impl<'a> Command<'a> {
    fn until(self) -> Option<&'a str> {
        match self {
            Self::Plan { until } | Self::Run { until } => until,
            Self::Score => None,
        }
    }

    fn is_plan(self) -> bool {
        matches!(self, Self::Plan { .. })
    }
}

/// What a pass has to work with.
pub struct Resources<'a> {
    pub device: Device,
    pub cluster: Option<Arc<dyn Cluster>>,
    pub peers: &'a dyn Peers,
}

/// What a pass did, or would do.
#[derive(Default)]
pub struct Outcome {
    pub stages: Vec<RunRow>,
    /// For `plan`, each stage's estimated size.
    pub sizes: Vec<String>,
    pub recordings: RecordingCounts,
    pub people: usize,
    pub problems: Vec<ProblemRow>,
    pub metrics: Vec<MetricRow>,
    pub audit: Vec<AuditRow>,
}

#[derive(Clone, Copy, Default)]
pub struct RecordingCounts {
    pub used: usize,
    pub duplicates: usize,
    /// Files that cannot be read.
    pub failed: usize,
}

/// Why a stage runs, given the changes to its tables. The first change is to its main table.
fn reason(changes: &[Change]) -> String {
    let main = &changes[0];
    if changes.iter().all(Change::is_empty) {
        "up to date".to_owned()
    } else if changes.iter().any(|change| change.first_run) {
        "not computed yet".to_owned()
    } else if changes.iter().any(|change| change.settings_changed) {
        "its settings changed".to_owned()
    } else if main.missing.is_empty() && !main.stale.is_empty() {
        format!("{} of its inputs are gone", main.stale.len())
    } else {
        "its inputs changed".to_owned()
    }
}

impl Pipeline {
    /// Whatever another process has committed is kept, so starting over repeats little.
    pub fn execute(&self, command: Command, resources: &Resources) -> Result<Outcome> {
        let mut conflicts = 0;
        loop {
            match self.pass(command, resources) {
                Err(error) if error.kind == Kind::Conflict && conflicts < MAX_CONFLICTS => {
                    conflicts += 1;
                    log("info", format!("{error}; starting over"));
                    // A random pause keeps two processes from colliding again.
                    let pause_ms = rand::random_range(0..200 * u64::from(conflicts));
                    interrupt::sleep(Duration::from_millis(pause_ms))?;
                }
                outcome => return outcome,
            }
        }
    }

    fn pass(&self, command: Command, resources: &Resources) -> Result<Outcome> {
        self.check_until(command)?;

        let mut lake = match command {
            Command::Score => Lake::open_existing(&self.lake)?,
            _ => Lake::open(&self.lake)?,
        };
        lake.cluster.clone_from(&resources.cluster);
        let _lock = if command.is_plan() { None } else { lake.begin_writing()? };
        let tables = Tables::open(lake, &resources.device, &REGISTRY, &self.table_names())?;

        let (graph, needed, purpose) = match command {
            Command::Score => {
                let (graph, needed) = rescore::stored_graph(&self.graph, &tables)?;
                (graph, Some(needed), Purpose::Score(&self.arrivals))
            }
            Command::Run { .. } => (self.graph.clone(), None, Purpose::Run),
            Command::Plan { .. } => (self.graph.clone(), None, Purpose::Plan),
        };
        let template = RunRow {
            run_id: uuid::Uuid::new_v4().to_string(),
            command: if command == Command::Score { "score" } else { "run" }.to_owned(),
            pipeline: self.name.clone(),
            started_at: Utc::now(),
            ..RunRow::default()
        };

        let clock = Instant::now();
        let catalog = Catalog {
            sources: &graph.sources,
            labels: self.labels.as_ref(),
            split: &self.split,
            seed: self.seed,
        };
        let cohort = catalog.build(&tables, purpose)?;
        let context = Context {
            tables: &tables,
            graph: &graph,
            cohort: &cohort,
            seed: self.seed,
            peers: resources.peers,
        };
        let mut pass = Pass { context: &context, command, template, outcome: Outcome::default() };
        pass.record_catalog(clock.elapsed());

        let order = order(&graph, command.until())?;
        if let Err(error) = pass.stages(&order, needed.as_deref()) {
            if !command.is_plan() && !matches!(error.kind, Kind::Conflict | Kind::Stopped) {
                // The lake may not take these rows either, and the first error matters more.
                let _ = pass.finish();
            }
            return Err(error);
        }

        if !command.is_plan() {
            pass.finish()?;
            pass.outcome.audit = self.audit.record(&context, command == Command::Score)?;
            if command != Command::Score {
                Outline::store(self, &tables.lake)?;
            }
        }
        Ok(pass.outcome)
    }

    fn check_until(&self, command: Command) -> Result<()> {
        if let Some(name) = command.until()
            && !self.graph.stages.contains_key(name)
        {
            let hint = suggest(name, self.graph.stages.keys());
            return Err(Error::usage(format!("--until: there is no stage `{name}`{hint}")));
        }
        Ok(())
    }

    /// The stages' tables, and those that every lake has.
    fn table_names(&self) -> Vec<&str> {
        let with_table = self.graph.stages.iter().filter(|(_, stage)| stage.has_table());
        with_table.map(|(name, _)| name.as_str()).chain(FIXED.iter().copied()).collect()
    }
}

/// The stages to take, inputs first.
fn order(graph: &Graph, until: Option<&str>) -> Result<Vec<String>> {
    let wanted = graph.stages.keys().filter(|name| until.is_none_or(|until| until == *name));
    graph.lineage(wanted).map_err(|cycle| {
        let cycle = cycle.join(" -> ");
        Error::failed(format!("with their stored settings, these stages need each other: {cycle}"))
    })
}

struct Pass<'a> {
    context: &'a Context<'a>,
    command: Command<'a>,
    /// What all of this pass's rows in `runs` share.
    template: RunRow,
    outcome: Outcome,
}

impl Pass<'_> {
    fn record_catalog(&mut self, took: Duration) {
        let cohort = self.context.cohort;
        let used = cohort.usable().count();
        let failed = cohort.recordings.iter().filter(|recording| recording.scan.is_none()).count();
        let duplicates = cohort.recordings.len() - used - failed;
        self.outcome.recordings = RecordingCounts { used, duplicates, failed };
        self.outcome.people =
            cohort.subjects.values().filter(|row| row.subject == row.person).count();

        let (read, gone) = cohort.changes;
        let (outcome, reason) = if read == 0 && gone == 0 {
            ("reused", "up to date".to_owned())
        } else {
            ("ran", format!("{read} files new or changed, {gone} gone"))
        };
        self.outcome.stages.push(RunRow {
            stage: "catalog".into(),
            kind: "catalog".into(),
            outcome: outcome.into(),
            reason,
            computed: read as i64,
            duration_s: took.as_secs_f64(),
            ..self.template.clone()
        });

        let total_s = cohort.usable().fold(0.0, |total, (_, scan)| total + scan.duration_s);
        self.outcome.sizes.push(format!("{:.1} h of recordings", total_s / 3600.0));
    }

    fn require_recordings(&self) -> Result<()> {
        let cohort = self.context.cohort;
        if cohort.usable().next().is_some() {
            return Ok(());
        }

        let mut problems = cohort.problems.iter();
        let example = match problems.find(|problem| problem.finding.severity == Severity::Error) {
            Some(first) => format!("; {}: {}", first.path, first.finding.message),
            None => String::new(),
        };
        Err(Error::failed(format!("no recording can be used{example}")))
    }

    /// With `needed`, nothing is fitted, and other stages are only kept current: those that have a
    /// table, the settings it was made with, and current inputs.
    fn stages(&mut self, order: &[String], needed: Option<&[String]>) -> Result<()> {
        let Context { graph, cohort, tables, .. } = self.context;
        self.require_recordings()?;

        let trains = needed.is_none() && order.iter().any(|name| graph.stages[name].is::<Train>());
        if trains && let Err(why) = &cohort.folds {
            return Err(Error::failed(format!("nothing can be trained: {why}")));
        }

        let mut left_out: Vec<&String> = Vec::new();
        for name in order {
            interrupt::check()?;
            let stage = &graph.stages[name];
            let optional = needed.is_some_and(|needed| !needed.contains(name));
            if optional && stage.is_fitted() {
                continue;
            }
            if optional {
                let never_ran = tables.get(name)?.borrow().version().is_none();
                let lineage = graph.lineage([name]).unwrap_or_default();
                if never_ran || lineage.iter().any(|input| left_out.contains(&input)) {
                    left_out.push(name);
                    continue;
                }
            }

            let place = format!("stage `{name}`");
            let targets = stage.targets(name, self.context).within(&place)?;
            let changes: Vec<Change> =
                targets.iter().map(|target| tables.change(target)).collect::<Result<_>>()?;
            // The fingerprint of a model's table begins with that model's version, which `score`
            // must follow.
            if optional && changes[0].settings_changed && stage.output() != Output::TableOfModel {
                left_out.push(name);
                continue;
            }

            self.stage(name, stage, targets, &changes).within(&place)?;
        }
        Ok(())
    }

    /// Runs a stage if it is due, notes its row of `runs`, and tells later stages what it holds.
    fn stage(
        &mut self,
        name: &str,
        stage: &Stage,
        targets: Vec<Target>,
        changes: &[Change],
    ) -> Result<()> {
        let due = !changes.iter().all(Change::is_empty);
        let planning = self.command.is_plan();
        let of_main_table =
            targets.iter().zip(changes).filter(|(target, _)| target.table == targets[0].table);
        let mut row = RunRow {
            stage: name.to_owned(),
            kind: stage.word().to_owned(),
            outcome: if due { "ran" } else { "reused" }.to_owned(),
            reason: reason(changes),
            computed: of_main_table.map(|(_, change)| change.missing.len() as i64).sum(),
            started_at: Utc::now(),
            ..self.template.clone()
        };

        let clock = Instant::now();
        let mut result = Ok(());
        if planning {
            self.outcome.sizes.push(stage.size(self.context));
        } else if due {
            log("info", format!("{name}: running ({})", row.reason));
            result = stage.run(name, self.context, &targets);
        }

        row.duration_s = clock.elapsed().as_secs_f64();
        if let Err(error) = &result {
            row.outcome = "failed".to_owned();
            row.reason = error.to_string();
        }
        self.outcome.stages.push(row);
        result?;

        let tables = self.context.tables;
        for target in targets {
            if planning || !due {
                tables.plan(&target.table, target.units);
            } else {
                // What was stored counts, since a unit whose file could not be read is marked to be
                // tried again.
                tables.plan_stored(&target.table, |key| target.units.contains_key(key))?;
            }
        }
        Ok(())
    }

    /// Writes what is known only at the end. A scoring pass that found nothing new writes nothing.
    fn finish(&mut self) -> Result<()> {
        let tables = self.context.tables;
        self.outcome.problems = findings::record(self.context)?;

        let rows = &self.outcome.stages;
        if self.command != Command::Score || rows.iter().any(|row| row.outcome != "reused") {
            let batch = RunRow::batch(rows);
            tables.get(RUNS)?.borrow_mut().put(&self.template.run_id, "", &batch, &|_| false)?;
            tables.compact()?;
        }

        let scored = tables.planned(METRICS);
        self.outcome.metrics =
            tables.get(METRICS)?.borrow().rows(|model| scored.contains_key(model))?;
        Ok(())
    }
}
