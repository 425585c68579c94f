//! One pass over a pipeline: `plan`, `run` or `score`.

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
    /// Files that are used, duplicates, and files that cannot be read.
    pub recordings: [usize; 3],
    pub people: usize,
    pub problems: Vec<ProblemRow>,
    pub metrics: Vec<MetricRow>,
    pub audit: Vec<AuditRow>,
}

fn reason(changes: &[Change]) -> String {
    let (missing, stale) = (
        changes[0].missing.len(),
        changes[0]
            .stale
            .iter()
            .filter(|key| changes[0].missing.binary_search(key).is_err())
            .count(),
    );
    if changes.iter().all(Change::is_empty) {
        "up to date".to_owned()
    } else if changes.iter().any(|change| change.first_run) {
        "not computed yet".to_owned()
    } else if changes.iter().any(|change| change.settings_changed) {
        "its settings changed".to_owned()
    } else if missing == 0 && stale > 0 {
        format!("{stale} of its inputs are gone")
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
                    interrupt::sleep(Duration::from_millis(rand::random_range(
                        0..200 * u64::from(conflicts),
                    )))?;
                }
                outcome => return outcome,
            }
        }
    }

    fn pass(&self, command: Command, resources: &Resources) -> Result<Outcome> {
        let until = if let Command::Plan { until } | Command::Run { until } = command {
            until
        } else {
            None
        };
        if let Some(name) = until.filter(|name| !self.graph.stages.contains_key(*name)) {
            return Err(Error::usage(format!(
                "--until: there is no stage `{name}`{}",
                suggest(name, self.graph.stages.keys())
            )));
        }
        let mut lake = if command == Command::Score {
            Lake::open_existing(&self.lake)
        } else {
            Lake::open(&self.lake)
        }?;
        lake.cluster.clone_from(&resources.cluster);
        let _lock = if let Command::Plan { .. } = command { None } else { lake.begin_writing()? };
        let own_tables = self
            .graph
            .stages
            .iter()
            .filter(|(_, stage)| stage.has_table())
            .map(|(name, _)| name.as_str());
        let tables = Tables::open(
            lake,
            &resources.device,
            &REGISTRY,
            &own_tables.chain(FIXED.iter().copied()).collect::<Vec<_>>(),
        )?;
        let (graph, needed, purpose) = match command {
            Command::Score => rescore::stored_graph(&self.graph, &tables)
                .map(|(graph, needed)| (graph, Some(needed), Purpose::Score(&self.arrivals)))?,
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
        let cohort = Catalog {
            sources: &graph.sources,
            labels: self.labels.as_ref(),
            split: &self.split,
            seed: self.seed,
        }
        .build(&tables, purpose)?;
        let context = Context {
            tables: &tables,
            graph: &graph,
            cohort: &cohort,
            seed: self.seed,
            peers: resources.peers,
        };
        let mut pass = Pass { context: &context, command, template, outcome: Outcome::default() };
        pass.record_catalog(clock.elapsed());
        let result = pass.stages(&order(&graph, until)?, needed.as_deref());
        match &result {
            Err(error) if matches!(error.kind, Kind::Conflict | Kind::Stopped) => {}
            _ if matches!(command, Command::Plan { .. }) => {}
            // After a failure the lake may not take these either, and the first error matters more.
            Err(_) => drop(pass.finish()),
            Ok(()) => {
                pass.finish()?;
                pass.outcome.audit = self.audit.record(&context, command == Command::Score)?;
                if command != Command::Score {
                    Outline::store(self, &tables.lake)?;
                }
            }
        }
        result.map(|()| pass.outcome)
    }
}

/// The stages to take, inputs first.
fn order(graph: &Graph, until: Option<&str>) -> Result<Vec<String>> {
    let order =
        graph.lineage(graph.stages.keys().filter(|name| until.is_none_or(|until| until == *name)));
    order.map_err(|cycle| {
        Error::failed(format!(
            "with their stored settings, these stages need each other: {}",
            cycle.join(" -> ")
        ))
    })
}

struct Pass<'a> {
    context: &'a Context<'a>,
    command: Command<'a>,
    template: RunRow,
    outcome: Outcome,
}

impl Pass<'_> {
    fn record_catalog(&mut self, took: Duration) {
        let cohort = self.context.cohort;
        let (used, failed) = (
            cohort.usable().count(),
            cohort.recordings.iter().filter(|recording| recording.scan.is_none()).count(),
        );
        self.outcome.recordings = [used, cohort.recordings.len() - used - failed, failed];
        self.outcome.people =
            cohort.subjects.values().filter(|row| row.subject == row.person).count();
        let (outcome, reason) = match cohort.changes {
            (0, 0) => ("reused", "up to date".to_owned()),
            (read, gone) => ("ran", format!("{read} files new or changed, {gone} gone")),
        };
        let row = RunRow {
            stage: "catalog".into(),
            kind: "catalog".into(),
            outcome: outcome.into(),
            reason,
            computed: cohort.changes.0 as i64,
            duration_s: took.as_secs_f64(),
            ..self.template.clone()
        };
        self.outcome.stages.push(row);
        self.outcome.sizes.push(format!(
            "{:.1} h of recordings",
            cohort.usable().fold(0.0, |total, (_, scan)| total + scan.duration_s) / 3600.0
        ));
    }

    /// With `needed`, nothing is fitted, and other stages are only kept current: those that have a
    /// table, the settings it was made with, and current inputs.
    fn stages(&mut self, order: &[String], needed: Option<&[String]>) -> Result<()> {
        let Context { graph, cohort, tables, .. } = self.context;
        if cohort.usable().next().is_none() {
            let first = cohort
                .problems
                .iter()
                .find(|problem| problem.finding.severity == crate::recording::Severity::Error);
            return Err(Error::failed(format!(
                "no recording can be used{}",
                first.map_or(String::new(), |first| format!(
                    "; {}: {}",
                    first.path, first.finding.message
                ))
            )));
        }
        if let Some(why) = cohort.folds.as_ref().err().filter(|_| {
            needed.is_none() && order.iter().any(|name| graph.stages[name].is::<Train>())
        }) {
            return Err(Error::failed(format!("nothing can be trained: {why}")));
        }
        let mut left_out: Vec<&String> = Vec::new();
        for name in order {
            interrupt::check()?;
            let stage = &graph.stages[name];
            let optional = needed.is_some_and(|needed| !needed.contains(name));
            let behind = || {
                graph
                    .lineage([name])
                    .unwrap_or_default()
                    .iter()
                    .any(|input| left_out.contains(&input))
            };
            if optional && stage.is_fitted() {
                continue;
            } else if optional && (tables.get(name)?.borrow().version().is_none() || behind()) {
                left_out.push(name);
                continue;
            }
            let targets = stage.targets(name, self.context).within(format!("stage `{name}`"))?;
            let changes: Vec<Change> =
                targets.iter().map(|target| tables.change(target)).collect::<Result<_>>()?;
            // An embedding's fingerprint begins with its model's version, which `score` must follow.
            if optional && changes[0].settings_changed && stage.output() != Output::TableOfModel {
                left_out.push(name);
                continue;
            }
            self.stage(name, stage, targets, &changes).within(format!("stage `{name}`"))?;
        }
        Ok(())
    }

    fn stage(
        &mut self,
        name: &str,
        stage: &Stage,
        targets: Vec<Target>,
        changes: &[Change],
    ) -> Result<()> {
        let (tables, due, planning) = (
            self.context.tables,
            !changes.iter().all(Change::is_empty),
            matches!(self.command, Command::Plan { .. }),
        );
        let counted =
            targets.iter().zip(changes).filter(|(target, _)| target.table == targets[0].table);
        let mut row = RunRow {
            stage: name.to_owned(),
            kind: stage.word().to_owned(),
            outcome: if due { "ran" } else { "reused" }.to_owned(),
            reason: reason(changes),
            computed: counted.map(|(_, change)| change.missing.len() as i64).sum(),
            started_at: Utc::now(),
            ..self.template.clone()
        };
        let (clock, mut result) = (Instant::now(), Ok(()));
        if planning {
            self.outcome.sizes.push(stage.size(self.context));
        } else if due {
            log("info", format!("{name}: running ({})", row.reason));
            result = stage.run(name, self.context, &targets);
        }
        row.duration_s = clock.elapsed().as_secs_f64();
        if let Err(error) = &result {
            (row.outcome, row.reason) = ("failed".to_owned(), error.to_string());
        }
        self.outcome.stages.push(row);
        result?;
        for target in targets {
            if planning || !due {
                tables.plan(&target.table, target.units);
            } else {
                // What was stored counts, since a unit whose file could not be read is marked to be tried again.
                tables.plan_stored(&target.table, |key| target.units.contains_key(key))?;
            }
        }
        Ok(())
    }

    /// Writes what is known only at the end. A scoring pass that found nothing new writes nothing.
    fn finish(&mut self) -> Result<()> {
        let (tables, rows) = (self.context.tables, &self.outcome.stages);
        self.outcome.problems = findings::record(self.context)?;
        if self.command != Command::Score || rows.iter().any(|row| row.outcome != "reused") {
            tables.get(RUNS)?.borrow_mut().put(
                &self.template.run_id,
                "",
                &RunRow::batch(rows),
                &|_| false,
            )?;
            tables.compact()?;
        }
        let scored = tables.planned(METRICS);
        self.outcome.metrics =
            tables.get(METRICS)?.borrow().rows(|model| scored.contains_key(model))?;
        Ok(())
    }
}
