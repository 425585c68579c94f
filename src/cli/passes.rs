//! `run`, `plan` and `score`, and what they print.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use chrono::Local;

use super::machines::{ClusterChoice, DeviceChoice};
use super::output::{aligned, say};
use crate::audit::AuditRow;
use crate::base::error::{Error, Kind, Result};
use crate::base::interrupt;
use crate::base::progress::log;
use crate::base::settings::Seconds;
use crate::cluster::ranks;
use crate::lake::schema::{MetricRow, ProblemRow};
use crate::nn::peers::{Alone, Peers};
use crate::pipeline::run::{Command, Outcome, Resources};
use crate::pipeline::schedule::Schedule;
use crate::pipeline::{Pipeline, follow};

const SHOWN_PROBLEMS: usize = 8;

#[derive(clap::Args)]
struct Common {
    /// The pipeline file
    pipeline: PathBuf,
    /// A folder or s3:// address in place of the file's `lake`
    #[arg(long, value_name = "URL")]
    lake: Option<String>,
    /// A value for one of the file's `vars`
    #[arg(long = "set", value_name = "K=V", value_parser = assignment)]
    overrides: Vec<(String, String)>,
    #[command(flatten)]
    device: DeviceChoice,
    #[command(flatten)]
    cluster: ClusterChoice,
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or("write it as name=value")
}

impl Common {
    fn load<'a>(&self, peers: &'a dyn Peers) -> Result<(Pipeline, Resources<'a>)> {
        let mut pipeline = Pipeline::load(&self.pipeline, &self.overrides)?;
        pipeline.lake = self.lake.clone().unwrap_or(pipeline.lake);
        Ok((
            pipeline,
            Resources { device: self.device.open()?, cluster: self.cluster.connect()?, peers },
        ))
    }
}

#[derive(clap::Args)]
pub struct Plan {
    #[command(flatten)]
    common: Common,
    /// Take only this stage and those it needs
    #[arg(long, value_name = "STAGE")]
    until: Option<String>,
}

impl Plan {
    pub fn run(&self) -> Result<()> {
        ranks::require_one("plan")?;
        let (pipeline, means) = self.common.load(&Alone)?;
        let outcome = pipeline.execute(Command::Plan { until: self.until.as_deref() }, &means)?;
        let mut rows = vec![
            ["stage", "kind", "action", "why", "whole size, estimated"].map(str::to_owned).to_vec(),
        ];
        for (row, size) in outcome.stages.iter().zip(&outcome.sizes) {
            let action = if row.outcome == "ran" {
                format!("run ({})", row.computed)
            } else {
                "reuse".to_owned()
            };
            rows.push(vec![
                row.stage.clone(),
                row.kind.clone(),
                action,
                row.reason.clone(),
                size.clone(),
            ]);
        }
        say(format!("{}\n\n{}", cohort_line(&outcome), aligned(&rows)))
    }
}

#[derive(clap::Args)]
pub struct Run {
    #[command(flatten)]
    plan: Plan,
    /// Fail if any file is skipped
    #[arg(long)]
    strict: bool,
}

impl Run {
    pub fn run(&self) -> Result<()> {
        let (common, mut outcome) = (&self.plan.common, None);
        ranks::together(|peers| {
            if peers.rank() > 0 {
                return follow::follow(peers, &common.device.open()?);
            }
            let (pipeline, means) = common.load(peers)?;
            outcome =
                Some(pipeline.execute(Command::Run { until: self.plan.until.as_deref() }, &means)?);
            follow::dismiss(peers)
        })?;
        outcome.map_or(Ok(()), |outcome| report(&outcome, self.strict))
    }
}

#[derive(clap::Args)]
pub struct Score {
    #[command(flatten)]
    common: Common,
    /// Repeat at this interval, such as 5m
    #[arg(long, value_name = "DURATION", conflicts_with = "cron")]
    every: Option<Seconds>,
    /// Repeat at the local times of a cron expression, such as '30 2 * * *'
    #[arg(long, value_name = "EXPR")]
    cron: Option<croner::Cron>,
    /// Fail a pass if any file is skipped
    #[arg(long)]
    strict: bool,
}

impl Score {
    pub fn run(&self) -> Result<()> {
        ranks::require_one("score")?;
        let (pipeline, means) = self.common.load(&Alone)?;
        let schedule = match (self.every, &self.cron) {
            (Some(Seconds(seconds)), _) if seconds <= 0.0 => {
                return Err(Error::usage("--every must be longer than 0s"));
            }
            (Some(Seconds(seconds)), _) => Some(Schedule::Every(Duration::from_secs_f64(seconds))),
            (None, cron) => cron.clone().map(|cron| Schedule::Cron(Box::new(cron))),
        };
        interrupt::listen();
        let result = match schedule {
            Some(schedule) => self.repeat(&schedule, &pipeline, &means),
            None => pipeline
                .execute(Command::Score, &means)
                .and_then(|outcome| report(&outcome, self.strict)),
        };
        result.inspect_err(|error| {
            if error.kind == Kind::Stopped {
                log("info", "stopped; the next pass goes on from here");
            }
        })
    }

    /// A failed pass is logged, and the next one tries again.
    fn repeat(&self, schedule: &Schedule, pipeline: &Pipeline, means: &Resources) -> Result<()> {
        let mut last = None;
        loop {
            interrupt::sleep(schedule.wait(last.as_ref(), &Local::now())?)?;
            last = Some(Local::now());
            let logged = pipeline.execute(Command::Score, means).and_then(|outcome| {
                let ran: Vec<String> = outcome
                    .stages
                    .iter()
                    .filter(|row| row.outcome == "ran")
                    .map(|row| format!("{} {}", row.stage, row.computed))
                    .collect();
                let work = if ran.is_empty() {
                    "nothing new".to_owned()
                } else {
                    format!("computed {}", ran.join(", "))
                };
                log("info", format!("pass done: {work}; {} files skipped", skipped(&outcome)));
                strictly(&outcome, self.strict)
            });
            match logged {
                Err(error) if matches!(error.kind, Kind::Stopped | Kind::Usage) => {
                    return Err(error);
                }
                Err(error) => log("error", error),
                Ok(()) => {}
            }
        }
    }
}

fn cohort_line(outcome: &Outcome) -> String {
    let [used, duplicates, failed] = outcome.recordings;
    format!(
        "{} recordings of {} people: {used} ok, {duplicates} duplicates, {failed} failed",
        used + duplicates + failed,
        outcome.people
    )
}

fn skipped(outcome: &Outcome) -> usize {
    outcome
        .problems
        .iter()
        .filter(|row| row.severity == "error")
        .map(|row| &row.path)
        .collect::<BTreeSet<_>>()
        .len()
}

fn strictly(outcome: &Outcome, strict: bool) -> Result<()> {
    match skipped(outcome) {
        count if strict && count > 0 => Err(Error::failed(format!(
            "--strict: {count} files were skipped; see the `problems` table"
        ))),
        _ => Ok(()),
    }
}

fn problem_lines(outcome: &Outcome) -> String {
    let with = |severity: &'static str| {
        outcome.problems.iter().filter(move |row| row.severity == severity)
    };
    let line = |row: &ProblemRow| {
        format!("\n  {} ({}): {}: {:.200}", row.severity, row.code, row.path, row.message)
    };
    let shown: String =
        with("error").chain(with("warning")).take(SHOWN_PROBLEMS).map(line).collect();
    format!(
        "{} files skipped, {} warnings, {} notes (all are in the `problems` table){shown}",
        skipped(outcome),
        with("warning").count(),
        with("info").count()
    )
}

fn metrics_table(metrics: &[MetricRow]) -> String {
    let mut rows = vec![
        ["model", "level", "people", "AUROC (95 % CI)", "balanced accuracy (95 % CI)"]
            .map(str::to_owned)
            .to_vec(),
    ];
    let overall: Vec<&MetricRow> = metrics.iter().filter(|row| row.task.is_none()).collect();
    for own in overall.chunk_by(|a, b| (&a.model, &a.level) == (&b.model, &b.level)) {
        let cell = |metric: &str| {
            let row = own.iter().find(|row| row.metric == metric)?;
            Some(format!("{:.3} ({:.3} to {:.3})", row.value?, row.ci_low?, row.ci_high?))
        };
        rows.push(vec![
            own[0].model.clone(),
            own[0].level.clone(),
            own[0].people.to_string(),
            cell("auroc").unwrap_or_default(),
            cell("balanced_accuracy").unwrap_or_default(),
        ]);
    }
    aligned(&rows)
}

fn audit_lines(audit: &[AuditRow]) -> String {
    let findings = Vec::from_iter(audit.iter().filter(|row| row.severity != "info"));
    let shown: String = findings
        .iter()
        .take(SHOWN_PROBLEMS)
        .map(|row| format!("\n  {} ({}): {:.300}", row.severity, row.kind, row.message))
        .collect();
    format!(
        "audit: {} of {} checks call for attention (all are in the `audit` table){shown}",
        findings.len(),
        audit.len()
    )
}

fn report(outcome: &Outcome, strict: bool) -> Result<()> {
    let mut rows =
        vec![["stage", "outcome", "computed", "seconds", "why"].map(str::to_owned).to_vec()];
    rows.extend(outcome.stages.iter().map(|row| {
        vec![
            row.stage.clone(),
            row.outcome.clone(),
            row.computed.to_string(),
            format!("{:.1}", row.duration_s),
            row.reason.clone(),
        ]
    }));
    say(format!("{}\n\n{}\n{}", aligned(&rows), cohort_line(outcome), problem_lines(outcome)))?;
    if !outcome.metrics.is_empty() {
        say(format!("\n{}", metrics_table(&outcome.metrics)))?;
    }
    if !outcome.audit.is_empty() {
        say(format!("\n{}", audit_lines(&outcome.audit)))?;
    }
    strictly(outcome, strict)
}
