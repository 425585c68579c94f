//! The stages of one pass, in order. A stage runs only if the lake differs from its targets.

use std::time::{Duration, Instant};

use chrono::Utc;

use super::run::{Command, Outcome, RecordingCounts};
use super::{discards, findings, unfinished};
use crate::base::error::{Error, Result, Within};
use crate::base::interrupt;
use crate::base::progress::log;
use crate::engine::stage::{Context, Output, Stage};
use crate::engine::target::{Change, Target};
use crate::lake::rows::Row;
use crate::lake::schema::{METRICS, RUNS, RunRow};
use crate::recording::Severity;
use crate::stages::train::Train;

pub struct Pass<'a> {
    pub context: &'a Context<'a>,
    pub command: Command<'a>,
    /// What all of this pass's rows in `runs` share.
    pub template: RunRow,
    pub outcome: Outcome,
}

impl Pass<'_> {
    pub fn record_catalog(&mut self, took: Duration) {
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
    pub fn stages(&mut self, order: &[String], needed: Option<&[String]>) -> Result<()> {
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
            if needed.is_some() && stage.is_fitted() {
                continue;
            }

            let optional = needed.is_some_and(|needed| !needed.contains(name));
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
            self.outcome.discards.extend(discards::of_stage(name, self.context, &changes[0])?);
        } else if due {
            log("info", format!("{name}: running ({})", row.reason));
            result = self.run_stage(name, stage, &targets);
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

    /// A fit is noted as unfinished for as long as it is.
    fn run_stage(&self, name: &str, stage: &Stage, targets: &[Target]) -> Result<()> {
        if !stage.is_fitted() {
            return stage.run(name, self.context, targets);
        }

        let store = &self.context.tables.lake.store;
        unfinished::begin(store, name, &targets[0].units[name], self.context.cohort)?;
        stage.run(name, self.context, targets)?;
        unfinished::end(store, name)
    }

    /// Writes what is known only at the end. A scoring pass that found nothing new writes nothing.
    pub fn finish(&mut self) -> Result<()> {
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
