//! The commands that make a pass over a pipeline: `run`, `plan` and `score`.

use std::path::PathBuf;
use std::time::Duration;

use chrono::Local;

use super::machines::{ClusterChoice, DeviceChoice};
use super::summary;
use crate::base::error::{Error, Kind, Result};
use crate::base::interrupt;
use crate::base::progress::{log, log_with};
use crate::base::settings::Seconds;
use crate::cluster::ranks;
use crate::nn::peers::{Alone, Peers};
use crate::pipeline::run::{Command, Outcome, Resources, Scope};
use crate::pipeline::schedule::Schedule;
use crate::pipeline::{Pipeline, follow};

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
    /// Remove the rows of missing recordings, and in a run the models that no stage fits
    #[arg(long)]
    prune: bool,
    #[command(flatten)]
    device: DeviceChoice,
    #[command(flatten)]
    cluster: ClusterChoice,
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write it as name=value")?;
    Ok((name.to_owned(), value.to_owned()))
}

impl Common {
    fn pipeline(&self) -> Result<Pipeline> {
        let mut pipeline = Pipeline::load(&self.pipeline, &self.overrides)?;
        if let Some(lake) = &self.lake {
            pipeline.lake.clone_from(lake);
        }
        Ok(pipeline)
    }

    fn load<'a>(&self, peers: &'a dyn Peers) -> Result<(Pipeline, Resources<'a>)> {
        let pipeline = self.pipeline()?;
        let device = self.device.open()?;
        let cluster = self.cluster.connect()?;
        Ok((pipeline, Resources { device, cluster, peers }))
    }
}

#[derive(clap::Args)]
pub struct Plan {
    #[command(flatten)]
    common: Common,
    /// Take only this stage and those it needs
    #[arg(long, value_name = "STAGE")]
    until: Option<String>,
    /// Fit this stage on today's cohort, even if it has `keep: true`, or an interrupted fit that began
    /// without this flag
    #[arg(long, value_name = "STAGE")]
    refit: Vec<String>,
}

impl Plan {
    pub fn run(&self) -> Result<()> {
        ranks::require_one("plan")?;
        let (pipeline, resources) = self.common.load(&Alone)?;
        summary::print_plan(&pipeline.execute(Command::Plan(self.scope()), &resources)?)
    }

    fn scope(&self) -> Scope<'_> {
        Scope { until: self.until.as_deref(), refit: &self.refit, prune: self.common.prune }
    }
}

#[derive(clap::Args)]
pub struct Run {
    #[command(flatten)]
    plan: Plan,
    /// Fail if any file is skipped or missing
    #[arg(long)]
    strict: bool,
}

impl Run {
    pub fn run(&self) -> Result<()> {
        let common = &self.plan.common;
        let mut outcome = None;
        ranks::together(|peers| {
            if peers.rank() > 0 {
                return follow::follow(peers, &common.device.open()?);
            }

            let (pipeline, resources) = common.load(peers)?;
            outcome = Some(pipeline.execute(Command::Run(self.plan.scope()), &resources)?);
            tell_lake(&pipeline);
            follow::dismiss(peers)
        })?;

        // Only rank 0 has an outcome.
        let Some(outcome) = outcome else { return Ok(()) };
        summary::print_pass(&outcome)?;
        check_strict(&outcome, self.strict)
    }
}

#[derive(clap::Args)]
pub struct Score {
    #[command(flatten)]
    common: Common,
    /// Repeat at this interval, such as 5m
    #[arg(long, value_name = "DURATION", conflicts_with_all = ["cron", "prune"])]
    every: Option<Seconds>,
    /// Repeat at the local times of a cron expression, such as '30 2 * * *'
    #[arg(long, value_name = "EXPR", conflicts_with = "prune")]
    cron: Option<croner::Cron>,
    /// Fail a pass if any file is skipped or missing
    #[arg(long)]
    strict: bool,
}

impl Score {
    pub fn run(&self) -> Result<()> {
        ranks::require_one("score")?;
        let (pipeline, resources) = self.common.load(&Alone)?;
        let schedule = self.schedule()?;

        interrupt::listen();
        let result = match schedule {
            Some(schedule) => self.repeat(&schedule, pipeline, &resources),
            None => self.once(&pipeline, &resources),
        };
        if result.as_ref().is_err_and(|error| error.kind == Kind::Stopped) {
            log("info", "stopped; the next pass goes on from here");
        }
        result
    }

    fn schedule(&self) -> Result<Option<Schedule>> {
        let Some(Seconds(interval_s)) = self.every else {
            return Ok(self.cron.clone().map(|cron| Schedule::Cron(Box::new(cron))));
        };
        if interval_s <= 0.0 {
            return Err(Error::usage("--every must be longer than 0s"));
        }
        Ok(Some(Schedule::Every(Duration::from_secs_f64(interval_s))))
    }

    fn once(&self, pipeline: &Pipeline, resources: &Resources) -> Result<()> {
        let outcome = pipeline.execute(Command::Score { prune: self.common.prune }, resources)?;
        tell_lake(pipeline);
        summary::print_pass(&outcome)?;
        check_strict(&outcome, self.strict)
    }

    /// A failed pass is logged, and the next one tries again.
    fn repeat(
        &self,
        schedule: &Schedule,
        mut pipeline: Pipeline,
        resources: &Resources,
    ) -> Result<()> {
        let mut last_start = None;
        loop {
            interrupt::sleep(schedule.wait(last_start.as_ref(), &Local::now())?)?;
            last_start = Some(Local::now());

            // A run may have brought sources or sheets, whose places only the file can give.
            if pipeline.is_the_lakes().is_ok_and(|is| !is) {
                match self.common.pipeline() {
                    Ok(newer) => pipeline = Pipeline { lake: pipeline.lake, ..newer },
                    Err(error) => log("warning", error),
                }
            }

            let result =
                pipeline.execute(Command::Score { prune: false }, resources).and_then(|outcome| {
                    log("info", summary::one_line(&outcome));
                    check_strict(&outcome, self.strict)
                });
            if let Err(error) = result {
                if matches!(error.kind, Kind::Stopped | Kind::Usage) {
                    return Err(error);
                }
                log("error", error);
            }
        }
    }
}

/// Says where the results are. The Python package reads the field.
fn tell_lake(Pipeline { lake, .. }: &Pipeline) {
    let line = format!("the lake is {lake}; `neurolake report` and `neurolake sql` read it");
    log_with("info", line, &[("lake", lake.as_str().into())]);
}

fn check_strict(outcome: &Outcome, strict: bool) -> Result<()> {
    let skipped = summary::skipped_files(outcome);
    if strict && skipped > 0 {
        return Err(Error::failed(format!(
            "--strict: {skipped} files were skipped; see the `problems` table"
        )));
    }

    let missing = outcome.recordings.missing;
    if strict && missing > 0 {
        return Err(Error::failed(format!(
            "--strict: {missing} recordings are missing; see the `problems` table"
        )));
    }
    Ok(())
}
