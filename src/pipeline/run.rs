//! One pass over a pipeline: `plan`, `run` or `score`.
//!
//! A pass builds the catalog, and then takes the stages with their inputs first. One that loses a
//! commit to another process starts over.

use std::sync::Arc;
use std::time::{Duration, Instant};

use burn::tensor::Device;
use chrono::Utc;

use super::outline::Outline;
use super::pass::Pass;
use super::unfinished::{self, Begun};
use super::{Pipeline, discards, rescore};
use crate::audit::AuditRow;
use crate::base::error::{Error, Kind, Result, suggest};
use crate::base::interrupt;
use crate::base::progress::log;
use crate::catalog::{Catalog, Purpose};
use crate::engine::stage::{Context, Graph};
use crate::engine::tables::Tables;
use crate::engine::target::Units;
use crate::lake::schema::{FIXED, MODELS, MetricRow, ProblemRow, RunRow};
use crate::lake::{Cluster, Lake};
use crate::nn::peers::Peers;
use crate::registry::REGISTRY;

/// How often a pass starts over because another process committed first.
const MAX_CONFLICTS: u32 = 40;

#[derive(Clone, Copy, PartialEq)]
pub enum Command<'a> {
    Plan(Scope<'a>),
    Run(Scope<'a>),
    Score,
}

/// Which stages a run takes, and which of them it fits anew.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Scope<'a> {
    /// Only this stage and those that it needs.
    pub until: Option<&'a str>,
    /// These are fitted on today's cohort, even if they are kept or unfinished.
    pub refit: &'a [String],
}

impl<'a> Command<'a> {
    fn scope(self) -> Scope<'a> {
        match self {
            Self::Plan(scope) | Self::Run(scope) => scope,
            Self::Score => Scope::default(),
        }
    }

    pub(super) fn is_plan(self) -> bool {
        matches!(self, Self::Plan(_))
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
    /// For `plan`, what a run would throw away, as a sentence each.
    pub discards: Vec<String>,
    /// The interrupted fit that the pass goes on with, and how many recordings arrived since.
    pub resumed: Option<(String, usize)>,
    /// The version of each model.
    pub versions: Units,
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

impl Pipeline {
    /// Whatever another process has committed is kept, so starting over repeats little.
    pub fn execute(&self, command: Command, resources: &Resources) -> Result<Outcome> {
        self.check_scope(command.scope())?;
        let (resumed, abandoned) = self.unfinished_fits(command, resources)?;

        let mut conflicts = 0;
        loop {
            match self.pass(command, resources, resumed.as_ref()) {
                Err(error) if error.kind == Kind::Conflict && conflicts < MAX_CONFLICTS => {
                    conflicts += 1;
                    log("info", format!("{error}; starting over"));
                    // A random pause keeps two processes from colliding again.
                    let pause_ms = rand::random_range(0..200 * u64::from(conflicts));
                    interrupt::sleep(Duration::from_millis(pause_ms))?;
                }
                Ok(mut outcome) => {
                    outcome.discards.extend(abandoned.iter().map(discards::of_unfinished));
                    return Ok(outcome);
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// The interrupted fit to go on with, and those of the stages in scope that must start anew. One
    /// can go on if the recordings that it began with still give its version.
    fn unfinished_fits(
        &self,
        command: Command,
        resources: &Resources,
    ) -> Result<(Option<Begun>, Vec<Begun>)> {
        if command == Command::Score {
            return Ok((None, Vec::new()));
        }
        let scope = command.scope();
        let taken = order(&self.graph, scope.until)?;
        let mut fits = unfinished::with_progress(&Lake::open(&self.lake)?)?;
        fits.retain(|begun| taken.contains(&begun.stage));

        let mut resumed = None;
        let mut abandoned = Vec::new();
        for begun in fits {
            // `--refit` asks for today's cohort, so the fit goes on only if that is the one it has.
            let pinned = Some(&begun).filter(|_| scope.refit.is_empty());
            let trial = Command::Plan(Scope { until: Some(&begun.stage), ..scope });
            let versions = self.pass(trial, resources, pinned)?.versions;

            if versions.get(&begun.stage) != Some(&begun.version) {
                abandoned.push(begun);
            } else if scope.refit.is_empty() {
                resumed.get_or_insert(begun);
            }
        }

        if !command.is_plan() {
            for begun in &abandoned {
                log("warning", format!("leaving {}", discards::of_unfinished(begun)));
            }
        }
        Ok((resumed, abandoned))
    }

    fn pass(
        &self,
        command: Command,
        resources: &Resources,
        resumed: Option<&Begun>,
    ) -> Result<Outcome> {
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
            Command::Run(_) => (self.graph.clone(), None, Purpose::Run),
            Command::Plan(_) => (self.graph.clone(), None, Purpose::Plan),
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
            labels: &self.labels,
            split: &self.split,
            seed: self.seed,
            begun_with: resumed.map(|begun| &begun.recordings),
        };
        let cohort = catalog.build(&tables, purpose)?;
        let context = Context {
            tables: &tables,
            graph: &graph,
            cohort: &cohort,
            seed: self.seed,
            refit: command.scope().refit,
            peers: resources.peers,
        };
        let mut pass = Pass { context: &context, command, template, outcome: Outcome::default() };
        pass.record_catalog(clock.elapsed());
        pass.outcome.resumed = resumed.map(|begun| (begun.stage.clone(), cohort.late.len()));

        let order = order(&graph, command.scope().until)?;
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
        pass.outcome.versions = tables.planned(MODELS);
        Ok(pass.outcome)
    }

    fn check_scope(&self, scope: Scope) -> Result<()> {
        let stage = |flag: &str, name: &str| {
            self.graph.stages.get(name).ok_or_else(|| {
                let hint = suggest(name, self.graph.stages.keys());
                Error::usage(format!("{flag}: there is no stage `{name}`{hint}"))
            })
        };

        if let Some(name) = scope.until {
            stage("--until", name)?;
        }
        for name in scope.refit {
            if !stage("--refit", name)?.is_fitted() {
                return Err(Error::usage(format!("--refit: `{name}` fits nothing")));
            }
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
