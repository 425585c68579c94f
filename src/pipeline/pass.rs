//! What every pass does with a stage: compare the lake with its targets, run it if they differ, and
//! keep its row of `runs`.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use chrono::Utc;

use super::run::{Command, Outcome, RecordingCounts};
use super::{discards, findings};
use crate::base::error::{Error, Kind, Result, Within};
use crate::base::interrupt;
use crate::base::progress::log;
use crate::catalog::cannot_read;
use crate::engine::cohort::{Cohort, Found};
use crate::engine::stage::Context;
use crate::engine::tables::Tables;
use crate::engine::target::{Change, Target};
use crate::lake::rows::Row;
use crate::lake::schema::{METRICS, RUNS, RunRow};
use crate::recording::Severity;
use crate::stages::windows::Windows;

pub struct Pass<'a> {
    command: Command<'a>,
    /// What all of this pass's rows in `runs` share.
    template: RunRow,
    pub outcome: Outcome,
    /// What has failed without ending the pass.
    pub failures: Vec<Error>,
}

/// A stage's targets, and how the lake differs from each. The first is of its main table.
pub struct Work<'a> {
    pub name: &'a str,
    pub targets: Vec<Target>,
    pub changes: Vec<Change>,
}

impl Work<'_> {
    pub fn is_due(&self) -> bool {
        !self.changes.iter().all(Change::is_empty)
    }

    /// Why the stage runs.
    fn reason(&self) -> String {
        let any = |holds: fn(&Change) -> bool| self.changes.iter().any(holds);
        let main = &self.changes[0];
        if !self.is_due() {
            "up to date".to_owned()
        } else if any(|change| change.damaged) {
            "files of its tables are lost".to_owned()
        } else if any(|change| change.first_run) {
            "not computed yet".to_owned()
        } else if any(|change| change.settings_changed) {
            "its settings changed".to_owned()
        } else if main.missing.is_empty() && !main.stale.is_empty() {
            format!("{} of its inputs are gone", main.stale.len())
        } else {
            "its inputs changed".to_owned()
        }
    }
}

/// Whether an error ends a pass without being a failure.
fn is_interruption(error: &Error) -> bool {
    matches!(error.kind, Kind::Conflict | Kind::Stopped)
}

impl<'a> Pass<'a> {
    pub fn new(command: Command<'a>, pipeline: &str) -> Self {
        let template = RunRow {
            run_id: uuid::Uuid::new_v4().to_string(),
            command: if command.is_score() { "score" } else { "run" }.to_owned(),
            pipeline: pipeline.to_owned(),
            started_at: Utc::now(),
            ..RunRow::default()
        };
        Self { command, template, outcome: Outcome::default(), failures: Vec::new() }
    }

    pub fn record_catalog(&mut self, cohort: &Cohort, took: Duration) {
        let used = cohort.usable().count();
        let failed = cohort.recordings.iter().filter(|recording| recording.scan.is_none()).count();
        let duplicates = cohort.recordings.len() - used - failed;
        let missing = cohort.missing.len();
        self.outcome.recordings = RecordingCounts { used, duplicates, failed, missing };
        self.outcome.people =
            cohort.subjects.values().filter(|row| row.subject == row.person).count();
        if missing > 0 && !self.command.is_plan() {
            let message = format!(
                "{missing} recordings are missing from the sources, and keep their rows; the \
                 `problems` table names them, and `--prune` removes them"
            );
            log("warning", message);
        }

        let (read, gone) = cohort.changes;
        let (outcome, reason) = if read == 0 && gone == 0 {
            ("reused", "up to date".to_owned())
        } else {
            ("ran", format!("{read} files new or changed, {gone} gone"))
        };
        self.record(RunRow {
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

    /// A stage that is taken twice, as when a run starts over, has one row for both times.
    fn record(&mut self, row: RunRow) {
        let is_its = |earlier: &&mut RunRow| earlier.stage == row.stage && earlier.kind == row.kind;
        let Some(earlier) = self.outcome.stages.iter_mut().find(is_its) else {
            return self.outcome.stages.push(row);
        };

        earlier.computed += row.computed;
        earlier.duration_s += row.duration_s;
        if earlier.outcome == "reused" || row.outcome == "failed" {
            earlier.outcome = row.outcome;
            earlier.reason = row.reason;
        }
    }

    pub fn require_recordings(cohort: &Cohort) -> Result<()> {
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

    pub fn prepare<'n>(&self, name: &'n str, context: &Context) -> Result<Work<'n>> {
        self.prepare_some(name, context, |_| true)
    }

    /// [`Self::prepare`] for only the units whose key `wanted` accepts.
    pub fn prepare_some<'n>(
        &self,
        name: &'n str,
        context: &Context,
        wanted: impl Fn(&str) -> bool,
    ) -> Result<Work<'n>> {
        interrupt::check()?;
        let stage = &context.graph.stages[name];

        let prepare = || -> Result<Work<'n>> {
            let mut targets = stage.targets(name, context)?;
            for target in &mut targets {
                target.units.retain(|key, _| wanted(key));
            }
            if stage.is::<Windows>() {
                self.spare_missing(&mut targets[0], context)?;
            }

            let changes = targets.iter().map(|target| context.tables.change(target));
            Ok(Work { name, changes: changes.collect::<Result<_>>()?, targets })
        };
        prepare().within(format!("stage `{name}`"))
    }

    /// Computing a unit without one of its recordings would lose its rows. A run refuses that, and
    /// scoring leaves the unit as it is.
    fn spare_missing(&self, target: &mut Target, context: &Context) -> Result<()> {
        let Context { tables, cohort, .. } = *context;
        if cohort.missing.is_empty() {
            return Ok(());
        }

        let usable = || cohort.usable().map(|(found, _)| found);
        let missing = usable().filter(|found| cohort.missing.contains(&found.id));
        let by_sitting: HashMap<_, &Found> =
            missing.map(|found| (found.sitting(), found)).collect();
        let due: HashSet<String> = tables.change(target)?.missing.into_iter().collect();
        let blocked: Vec<&Found> = usable()
            .filter(|found| due.contains(&found.id) && by_sitting.contains_key(&found.sitting()))
            .collect();
        let Some(first) = blocked.first() else { return Ok(()) };

        let table = tables.get(&target.table)?;
        let table = table.borrow();
        if !self.command.is_score() || !table.lost.is_empty() {
            return Err(cannot_read(by_sitting[&first.sitting()], blocked.len()));
        }
        for found in blocked {
            target.keep_stored(&table, &found.id);
        }
        Ok(())
    }

    /// Runs a stage if it is due, notes its row of `runs`, and tells later stages what it holds.
    pub fn take(&mut self, work: Work, context: &Context) -> Result<()> {
        let name = work.name;
        self.take_by(work, context, |targets| {
            context.graph.stages[name].run(name, context, targets)
        })
    }

    /// [`Self::take`], with `run` in place of the stage's own.
    pub fn take_by(
        &mut self,
        work: Work,
        context: &Context,
        run: impl FnOnce(&[Target]) -> Result<()>,
    ) -> Result<()> {
        let (due, reason) = (work.is_due(), work.reason());
        let Work { name, targets, changes } = work;
        let stage = &context.graph.stages[name];
        let planning = self.command.is_plan();

        let of_main_table =
            targets.iter().zip(&changes).filter(|(target, _)| target.table == targets[0].table);
        let mut row = RunRow {
            stage: name.to_owned(),
            kind: stage.word().to_owned(),
            outcome: if due { "ran" } else { "reused" }.to_owned(),
            reason,
            computed: of_main_table.map(|(_, change)| change.missing.len() as i64).sum(),
            started_at: Utc::now(),
            ..self.template.clone()
        };

        let clock = Instant::now();
        let mut result = Ok(());
        if planning {
            self.outcome.sizes.push(stage.size(context));
            self.outcome.discards.extend(discards::of_stage(name, context, &changes[0])?);
        } else if due {
            log("info", format!("{name}: running ({})", row.reason));
            result = run(&targets);
        }

        row.duration_s = clock.elapsed().as_secs_f64();
        if let Err(error) = &result {
            row.outcome = "failed".to_owned();
            row.reason = error.to_string();
        }
        if !result.as_ref().is_err_and(is_interruption) {
            self.record(row);
        }
        result.within(format!("stage `{name}`"))?;

        for target in targets {
            if planning || !due {
                context.tables.plan(&target.table, target.units);
            } else {
                // What was stored counts, since a unit whose file could not be read is marked to be
                // tried again.
                context.tables.plan_stored(&target.table, |key| target.units.contains_key(key))?;
            }
        }
        Ok(())
    }

    /// Keeps a failure for the end of the pass.
    pub fn tolerate(&mut self, result: Result<()>) -> Result<()> {
        match result {
            Err(error) if !is_interruption(&error) => self.failures.push(error),
            other => other?,
        }
        Ok(())
    }

    /// Writes what is known only once the stages have ended with `result`.
    pub fn finish(&mut self, context: &Context, result: Result<()>) -> Result<()> {
        if self.command.is_plan() || result.as_ref().is_err_and(is_interruption) {
            return result;
        }

        let recorded = findings::record(context).map(|problems| self.outcome.problems = problems);
        if result.is_err() {
            // The lake may not take these rows either, and the first error matters more.
            let _ = self.write_runs(&context.tables.afresh());
            return result;
        }
        recorded?;

        let tables = context.tables;
        let scored = tables.planned(METRICS);
        self.outcome.metrics =
            tables.get(METRICS)?.borrow().rows(|model| scored.contains_key(model))?;
        self.write_runs(tables)
    }

    /// A scoring pass that found nothing new writes nothing.
    fn write_runs(&self, tables: &Tables) -> Result<()> {
        let rows = &self.outcome.stages;
        let runs = tables.get(RUNS)?;
        if self.command.is_score() && rows.iter().all(|row| row.outcome == "reused") {
            return runs.borrow_mut().remove(&|_| false);
        }

        runs.borrow_mut().put(&self.template.run_id, "", &RunRow::batch(rows), &|_| false)?;
        tables.compact()
    }

    /// Fails if anything in the pass did.
    pub fn into_outcome(self) -> Result<Outcome> {
        let Some(first) = self.failures.first() else { return Ok(self.outcome) };

        let all: Vec<String> = self.failures.iter().map(Error::to_string).collect();
        let message = format!("{}. All that does not depend on this is up to date", all.join(". "));
        Err(Error::new(first.kind, message))
    }
}
