//! The command line. Results go to standard output, and progress to standard error.

mod init;
mod inspect;
mod machines;
mod output;
mod passes;
mod shell;
mod upkeep;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use self::output::say;
use crate::error::{Error, Kind, Result, Within};
use crate::pipeline::reference;
use crate::{progress, simulate};

/// Turns EEG and eye-tracking recordings into Delta tables, models and predictions. For research, not diagnosis.
#[derive(Parser)]
#[command(
    name = "neurolake",
    version,
    after_help = "Try it:\n  neurolake simulate cohort\n  neurolake run cohort/pipeline.yaml\n  neurolake sql cohort/lake 'SELECT * FROM metrics'"
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// The threads to work with [default: one per core]
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// The form of the lines on standard error
    #[arg(long, global = true, value_name = "FORM", value_parser = ["text", "json"], default_value = "text")]
    log: String,
}

#[derive(Subcommand)]
enum Command {
    /// Bring every stage of a pipeline up to date
    Run(passes::Run),
    /// Show what `run` would do, why, and how large it is; write nothing
    Plan(passes::Plan),
    /// Take in new recordings and score them with the stored models; never train
    Score(Box<passes::Score>),
    /// Run one read-only query, or start a shell
    Sql(shell::Sql),
    /// Show what is in a recording
    Inspect(inspect::Inspect),
    /// Look at a folder of recordings, and write a pipeline for it
    Init(init::Init),
    /// Write a simulated cohort, and a pipeline that runs on it
    Simulate {
        /// The folder to write
        dir: PathBuf,
        #[command(flatten)]
        cohort: simulate::Cohort,
    },
    /// Remove the files that no table or model uses any more
    Vacuum(upkeep::Vacuum),
    /// Remove a person from a lake and its history, for good
    Forget(upkeep::Forget),
    /// Serve as the scheduler of a cluster
    Scheduler(machines::Scheduler),
    /// Serve as a worker of a cluster
    Worker(machines::Worker),
    /// Print the JSON Schema of the pipeline file
    Schema {
        /// Write all generated schemas and reference pages below this folder instead
        #[arg(long, value_name = "DIR")]
        write: Option<PathBuf>,
    },
}

impl Arguments {
    fn run(self) -> Result<()> {
        if self.log == "json" {
            progress::use_json();
        }
        rayon::ThreadPoolBuilder::new()
            .num_threads(self.threads.map_or(0, usize::from))
            .stack_size(16 << 20)
            .build_global()
            .map_err(Error::failed)?;
        match self.command {
            Command::Run(command) => command.run(),
            Command::Plan(command) => command.run(),
            Command::Score(command) => command.run(),
            Command::Sql(command) => command.run(),
            Command::Inspect(command) => command.run(),
            Command::Init(command) => command.run(),
            Command::Vacuum(command) => command.run(),
            Command::Forget(command) => command.run(),
            Command::Scheduler(command) => command.run(),
            Command::Worker(command) => command.run(),
            Command::Simulate { dir, cohort } => {
                cohort.write(&dir)?;
                say(format!("Simulated {} people. Their pipeline is {}", cohort.subjects, dir.join("pipeline.yaml").display()))
            }
            Command::Schema { write: None } => say(serde_json::to_string_pretty(&reference::pipeline_schema())?),
            Command::Schema { write: Some(root) } => reference::files()?.into_iter().try_for_each(|(path, content)| {
                let path = root.join(path);
                std::fs::create_dir_all(path.parent().unwrap_or(&root))
                    .and_then(|()| std::fs::write(&path, content))
                    .within(path.display())
            }),
        }
    }
}

/// Runs the command line. The status is 0 when done, 1 after a failure, and 2 for a wrong call or pipeline file.
pub fn main() -> ExitCode {
    match Arguments::parse().run() {
        Err(error) if error.kind != Kind::Stopped => {
            progress::log("error", &error);
            ExitCode::from(error.exit_code())
        }
        _ => ExitCode::SUCCESS,
    }
}
