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

use clap::{CommandFactory, Parser, Subcommand};

use self::output::say;
use crate::base::error::{Kind, Result, Within};
use crate::base::progress;
use crate::lake::Lake;
use crate::pipeline::reference;
use crate::{report, simulate};

/// Turns EEG, eye-tracking and speech recordings into Delta tables, models and predictions. For research, not diagnosis.
#[derive(Parser)]
#[command(
    name = "neurolake",
    version,
    after_help = "Try it:\n  neurolake simulate cohort\n  neurolake run cohort/pipeline.yaml\n  neurolake sql cohort/lake 'SELECT * FROM metrics'\n  neurolake report cohort/lake"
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
    #[command(
        after_help = "Example:\n  neurolake run study.yaml\n  neurolake run study.yaml --set data=/mnt/eeg --until features"
    )]
    Run(passes::Run),
    /// Show what `run` would do, why, and how large it is; write nothing
    #[command(after_help = "Example:\n  neurolake plan study.yaml")]
    Plan(passes::Plan),
    /// Take in new recordings and score them with the stored models; never train
    #[command(after_help = "Example:\n  neurolake score study.yaml --every 5m")]
    Score(Box<passes::Score>),
    /// Run one read-only query, or start a shell
    #[command(
        after_help = "Example:\n  neurolake sql lake/study 'SELECT * FROM audit' --format csv"
    )]
    Sql(shell::Sql),
    /// Write a lake's cohort, results and audit as one HTML page
    #[command(after_help = "Example:\n  neurolake report lake/study --output study.html")]
    Report {
        /// A folder or s3:// address
        lake: String,
        /// The file to write
        #[arg(long, short, value_name = "FILE", default_value = "report.html")]
        output: PathBuf,
    },
    /// Show what is in a recording
    #[command(
        after_help = "Example:\n  neurolake inspect sub-01.vhdr\n  neurolake inspect signal.mat --rate 250 --json"
    )]
    Inspect(inspect::Inspect),
    /// Look at a folder of recordings, and write a pipeline for it
    #[command(after_help = "Example:\n  neurolake init data/study --output study.yaml")]
    Init(init::Init),
    /// Write a simulated cohort, and a pipeline that runs on it
    #[command(
        after_help = "Example:\n  neurolake simulate cohort --subjects 20 --minutes 1 --confound site"
    )]
    Simulate {
        /// The folder to write
        dir: PathBuf,
        #[command(flatten)]
        cohort: simulate::Cohort,
    },
    /// Remove the files that no table or model uses any more
    #[command(after_help = "Example:\n  neurolake vacuum lake/study --dry-run")]
    Vacuum(upkeep::Vacuum),
    /// Remove a person from a lake and its history, for good
    #[command(after_help = "Example:\n  neurolake forget sub-007 --lake lake/study")]
    Forget(upkeep::Forget),
    /// Serve as the scheduler of a cluster
    #[command(after_help = "Example:\n  neurolake scheduler --bind 127.0.0.1:50050")]
    Scheduler(machines::Scheduler),
    /// Serve as a worker of a cluster
    #[command(after_help = "Example:\n  neurolake worker --scheduler 127.0.0.1:50050")]
    Worker(machines::Worker),
    /// Print a shell's completions
    #[command(after_help = "Example:\n  neurolake completions bash")]
    Completions { shell: clap_complete::Shell },
    /// Print the JSON Schema of the pipeline file
    #[command(after_help = "Example:\n  neurolake schema")]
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
        crate::library::start_threads(self.threads.map_or(0, usize::from));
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
                say(format!(
                    "Simulated {} people. Their pipeline is {}",
                    cohort.subjects,
                    dir.join("pipeline.yaml").display()
                ))
            }
            Command::Report { lake, output } => {
                std::fs::write(&output, report::page(&Lake::open_existing(&lake)?)?)
                    .within(output.display())?;
                say(format!("The report is {}", output.display()))
            }
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "neurolake", &mut script);
                say(String::from_utf8_lossy(&script))
            }
            Command::Schema { write: None } => {
                say(serde_json::to_string_pretty(&reference::pipeline_schema())?)
            }
            Command::Schema { write: Some(root) } => {
                reference::files()?.into_iter().try_for_each(|(path, content)| {
                    let path = root.join(path);
                    std::fs::create_dir_all(path.parent().unwrap_or(&root))
                        .and_then(|()| std::fs::write(&path, content))
                        .within(path.display())
                })
            }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_examples_that_parse() {
        for command in Arguments::command().get_subcommands() {
            for example in command.get_after_help().unwrap().to_string().lines().skip(1) {
                let words = example.split('\'').enumerate().flat_map(|(at, part)| {
                    if at % 2 == 1 { vec![part] } else { part.split_whitespace().collect() }
                });
                assert_eq!(
                    Arguments::command().try_get_matches_from(words).unwrap().subcommand_name(),
                    Some(command.get_name())
                );
            }
        }
    }
}
