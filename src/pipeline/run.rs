//! A command on a pipeline: `plan`, `run` or `score`.
//!
//! It takes the lake's locks and makes a pass. One that loses a commit to another process starts
//! over.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use burn::tensor::Device;

use super::fitting::Run;
use super::unfinished::{self, Begun};
use super::{Pipeline, discards, scoring};
use crate::audit::AuditRow;
use crate::base::error::{Error, Kind, Result, suggest};
use crate::base::interrupt;
use crate::base::progress::log;
use crate::catalog::Catalog;
use crate::engine::sources::Sources;
use crate::engine::stage::{Graph, Output};
use crate::engine::tables::Tables;
use crate::engine::target::Units;
use crate::lake::lock::{Locks, Writer};
use crate::lake::schema::{FIXED, MetricRow, ProblemRow, RunRow};
use crate::lake::{Cluster, Lake};
use crate::nn::peers::Peers;
use crate::registry::REGISTRY;
use crate::stages::windows::coverage;

/// How often a pass starts over because another process committed first.
const MAX_CONFLICTS: u32 = 40;

#[derive(Clone, Copy, PartialEq)]
pub enum Command<'a> {
    Plan(Scope<'a>),
    Run(Scope<'a>),
    /// With `prune`, as in [`Scope`].
    Score {
        prune: bool,
    },
}

/// Which stages a run takes, and which of them it fits anew.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Scope<'a> {
    /// Only this stage and those that it needs.
    pub until: Option<&'a str>,
    /// These are fitted on today's cohort, even if they are kept or unfinished. A fit that the same
    /// list began goes on with its own.
    pub refit: &'a [String],
    /// Missing recordings count as removed, and the models that no stage fits go.
    pub prune: bool,
}

impl<'a> Command<'a> {
    pub(super) fn scope(self) -> Scope<'a> {
        match self {
            Self::Plan(scope) | Self::Run(scope) => scope,
            Self::Score { prune } => Scope { prune, ..Scope::default() },
        }
    }

    pub(super) fn is_score(self) -> bool {
        matches!(self, Self::Score { .. })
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
    /// Those of all three kinds that the sources lack now.
    pub missing: usize,
}

/// Makes passes until one loses no commit. Whatever another process has committed is kept, so
/// starting over repeats little.
fn until_undisturbed<T>(
    lake: &Lake,
    resources: &Resources,
    mut pass: impl FnMut(&Tables) -> Result<T>,
) -> Result<T> {
    let mut conflicts = 0;
    loop {
        let tables = Tables::new(lake.clone(), &resources.device, &REGISTRY);
        tables.read(FIXED)?;

        match pass(&tables) {
            Err(error) if error.kind == Kind::Conflict && conflicts < MAX_CONFLICTS => {
                conflicts += 1;
                log("info", format!("{error}; starting over"));
                // A random pause keeps two processes from colliding again.
                let pause_ms = rand::random_range(0..200 * u64::from(conflicts.min(10)));
                interrupt::sleep(Duration::from_millis(pause_ms))?;
            }
            other => return other,
        }
    }
}

impl Pipeline {
    pub fn execute(&self, command: Command, resources: &Resources) -> Result<Outcome> {
        self.check_scope(command.scope())?;
        let mut lake = if command.is_score() {
            Lake::open_existing(&self.lake)?
        } else {
            Lake::open(&self.lake)?
        };
        lake.cluster.clone_from(&resources.cluster);

        let locks = match command {
            Command::Plan(_) => Locks::default(),
            Command::Run(_) => lake.begin_writing(Writer::Sole)?,
            Command::Score { prune } => {
                let _locks = lake.begin_writing(Writer::Scorer)?;
                let pass = |tables: &Tables| scoring::pass(self, tables, resources, prune);
                return until_undisturbed(&lake, resources, pass);
            }
        };

        let (resumed, abandoned) = self.unfinished_fits(command, &lake, resources)?;
        let mut outcome = self.run(command, &lake, &locks, resources, resumed.as_ref())?;
        let refit = command.scope().refit;
        outcome
            .discards
            .extend(abandoned.iter().map(|begun| discards::of_unfinished(begun, refit)));
        Ok(outcome)
    }

    /// The interrupted fit to go on with, and those of the stages in scope that must start anew. One
    /// can go on if the recordings that it began with still give its version.
    fn unfinished_fits(
        &self,
        command: Command,
        lake: &Lake,
        resources: &Resources,
    ) -> Result<(Option<Begun>, Vec<Begun>)> {
        let scope = command.scope();
        let taken = order(&self.graph, scope.until)?;
        let mut fits = unfinished::with_progress(lake)?;
        fits.retain(|begun| taken.contains(&begun.stage));

        let mut resumed = None;
        let mut abandoned = Vec::new();
        for begun in fits {
            // Another `--refit` asks for today's cohort, so the fit goes on only if it has that.
            let pinned = Some(&begun).filter(|begun| begun.is_asked_for(scope.refit));
            let trial = Command::Plan(Scope { until: Some(&begun.stage), ..scope });
            let plan = |pinned| self.run(trial, lake, &Locks::default(), resources, pinned);
            let versions = match plan(pinned) {
                // What is left of its recordings may be too little, as after their folder was renamed.
                Err(error) if error.kind == Kind::Failed && pinned.is_some() => {
                    plan(None).map(|_| Units::new())?
                }
                planned => planned?.versions,
            };

            if versions.get(&begun.stage) != Some(&begun.version) {
                abandoned.push(begun);
            } else if pinned.is_some() {
                resumed.get_or_insert(begun);
            }
        }

        if !command.is_plan() {
            for begun in &abandoned {
                log("warning", format!("leaving {}", discards::of_unfinished(begun, scope.refit)));
            }
        }
        Ok((resumed, abandoned))
    }

    fn run(
        &self,
        command: Command,
        lake: &Lake,
        locks: &Locks,
        resources: &Resources,
        resumed: Option<&Begun>,
    ) -> Result<Outcome> {
        let mut run = Run::new(self, command, locks, resumed.map(|begun| begun.recordings.clone()));
        let result = until_undisturbed(lake, resources, |tables| run.attempt(tables, resources));

        // The recordings that arrived since may be the very ones that the fit lacks.
        if let (Err(error), Some(Begun { stage, .. })) = (&result, resumed)
            && error.kind == Kind::Failed
            && run.late > 0
            && !command.is_plan()
        {
            // The lake may not take this either, and the first error matters more.
            let _ = unfinished::release(&lake.store, stage);
            return Err(Error::failed(format!(
                "{error}. This run went on with the interrupted fit of `{stage}`, without the {} \
                 recordings that arrived since; `--refit {stage}` starts anew with them",
                run.late
            )));
        }
        result?;

        run.pass.outcome.resumed = resumed.map(|begun| (begun.stage.clone(), run.late));
        run.pass.into_outcome()
    }

    pub(super) fn catalog<'a>(
        &'a self,
        sources: &'a Sources,
        begun_with: Option<&'a BTreeSet<String>>,
    ) -> Catalog<'a> {
        let wants_scores = self.graph.stages.values().any(|stage| stage.predicts_score());
        let Self { labels, split, seed, .. } = self;
        Catalog { sources, labels, wants_scores, split, seed: *seed, begun_with }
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

    /// The tables that a run writes, apart from those that every lake has.
    pub(super) fn own_tables(&self) -> Vec<String> {
        let graph = &self.graph;
        let with_table = graph.stages.iter().filter(|(_, stage)| stage.has_table());

        let mut names: Vec<String> = with_table.map(|(name, _)| name.clone()).collect();
        names.extend(graph.side_tables().map(|(table, _)| table));
        names.extend(coverage::tables(graph));
        if graph.stages.values().any(|stage| stage.output() == Output::Predictions) {
            names.extend(crate::audit::tables(graph));
        }
        names
    }
}

/// The stages to take, inputs first.
pub(super) fn order(graph: &Graph, until: Option<&str>) -> Result<Vec<String>> {
    let wanted = graph.stages.keys().filter(|name| until.is_none_or(|until| until == *name));
    graph.lineage(wanted).map_err(|cycle| {
        let cycle = cycle.join(" -> ");
        Error::failed(format!("with their stored settings, these stages need each other: {cycle}"))
    })
}
