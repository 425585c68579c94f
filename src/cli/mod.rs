//! The command line. Results go to standard output, and progress to standard error.

mod arrow_stream;
mod init;
mod inspect;
mod machines;
mod output;
mod passes;
mod shell;
mod summary;
mod upkeep;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use self::output::say;
use crate::base::error::{Kind, Result, Within};
use crate::base::progress;
use crate::base::threads::start_threads;
use crate::lake::Lake;
use crate::pipeline::reference;
use crate::{report, simulate};

const FIRST_STEPS: &str = "Try it:
  neurolake simulate cohort
  neurolake run cohort/pipeline.yaml
  neurolake sql cohort/lake 'SELECT * FROM metrics'
  neurolake report cohort/lake";

/// Turns EEG, eye-tracking and speech recordings into Delta tables, models and predictions. For
/// research, not diagnosis.
#[derive(Parser)]
#[command(name = "neurolake", version, after_help = FIRST_STEPS)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// The threads to work with [default: one per core]
    #[arg(long, global = true, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// The form of the lines on standard error
    #[arg(long, global = true, value_name = "FORM", value_enum, default_value = "text")]
    log: LogForm,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum LogForm {
    Text,
    Json,
}

/// The end of a command's help. Each call is what follows `neurolake`.
fn examples(calls: &[&str]) -> String {
    let lines: String = calls.iter().map(|call| format!("\n  neurolake {call}")).collect();
    format!("Example:{lines}")
}

#[derive(Subcommand)]
enum Command {
    /// Bring every stage of a pipeline up to date
    #[command(after_help = examples(&[
        "run study.yaml",
        "run study.yaml --set data=/mnt/eeg --until features",
    ]))]
    Run(passes::Run),
    /// Show what `run` would do, why, and how large it is; write nothing
    #[command(after_help = examples(&["plan study.yaml"]))]
    Plan(passes::Plan),
    /// Take in new recordings and score them with the stored models; never train
    #[command(after_help = examples(&["score study.yaml --every 5m"]))]
    Score(Box<passes::Score>),
    /// Run one read-only query, or start a shell
    #[command(after_help = examples(&["sql lake/study 'SELECT * FROM audit' --format csv"]))]
    Sql(shell::Sql),
    /// Write a lake's cohort, results and audit as one HTML page
    #[command(after_help = examples(&["report lake/study --output study.html"]))]
    Report {
        /// A folder or s3:// address
        lake: String,
        /// The file to write
        #[arg(long, short, value_name = "FILE", default_value = "report.html")]
        output: PathBuf,
    },
    /// Show what is in a recording
    #[command(after_help = examples(&[
        "inspect sub-01.vhdr",
        "inspect signal.mat --rate 250 --json",
    ]))]
    Inspect(inspect::Inspect),
    /// Look at a folder of recordings, and write a pipeline for it
    #[command(after_help = examples(&["init data/study --output study.yaml"]))]
    Init(init::Init),
    /// Write a simulated cohort, and a pipeline that runs on it
    #[command(after_help = examples(&[
        "simulate cohort --subjects 20 --minutes 1 --confound site",
    ]))]
    Simulate {
        /// The folder to write
        dir: PathBuf,
        #[command(flatten)]
        cohort: simulate::Cohort,
    },
    /// Compare a lake's logs with its files, and name what is lost or damaged
    #[command(after_help = examples(&["check lake/study"]))]
    Check(upkeep::Check),
    /// Remove the files that no table or model uses any more
    #[command(after_help = examples(&["vacuum lake/study --dry-run"]))]
    Vacuum(upkeep::Vacuum),
    /// Remove a person from a lake and its history, for good
    #[command(after_help = examples(&["forget sub-007 --lake lake/study"]))]
    Forget(upkeep::Forget),
    /// Serve as the scheduler of a cluster
    #[command(after_help = examples(&["scheduler --bind 127.0.0.1:50050"]))]
    Scheduler(machines::Scheduler),
    /// Serve as a worker of a cluster
    #[command(after_help = examples(&["worker --scheduler 127.0.0.1:50050"]))]
    Worker(machines::Worker),
    /// Print a shell's completions
    #[command(after_help = examples(&["completions bash"]))]
    Completions { shell: clap_complete::Shell },
    /// Print the JSON Schema of the pipeline file
    #[command(after_help = examples(&["schema"]))]
    Schema {
        /// Write all generated schemas and reference pages below this folder instead
        #[arg(long, value_name = "DIR")]
        write: Option<PathBuf>,
    },
}

impl Arguments {
    fn run(self) -> Result<()> {
        if self.log == LogForm::Json {
            progress::use_json();
        }
        progress::forward_dependency_warnings();
        start_threads(self.threads.map_or(0, usize::from));

        match self.command {
            Command::Run(command) => command.run(),
            Command::Plan(command) => command.run(),
            Command::Score(command) => command.run(),
            Command::Sql(command) => command.run(),
            Command::Inspect(command) => command.run(),
            Command::Init(command) => command.run(),
            Command::Check(command) => command.run(),
            Command::Vacuum(command) => command.run(),
            Command::Forget(command) => command.run(),
            Command::Scheduler(command) => command.run(),
            Command::Worker(command) => command.run(),
            Command::Simulate { dir, cohort } => write_cohort(&cohort, &dir),
            Command::Report { lake, output } => write_report(&lake, &output),
            Command::Completions { shell } => print_completions(shell),
            Command::Schema { write: Some(root) } => write_generated_files(&root),
            Command::Schema { write: None } => {
                say(serde_json::to_string_pretty(&reference::pipeline_schema())?)
            }
        }
    }
}

fn write_cohort(cohort: &simulate::Cohort, dir: &Path) -> Result<()> {
    cohort.write(dir)?;
    let pipeline = dir.join("pipeline.yaml");
    say(format!("Simulated {} people. Their pipeline is {}", cohort.subjects, pipeline.display()))
}

fn write_report(lake: &str, output: &Path) -> Result<()> {
    let page = report::page(&Lake::open_existing(lake)?)?;
    std::fs::write(output, page).within(output.display())?;
    say(format!("The report is {}", output.display()))
}

fn print_completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "neurolake", &mut script);
    say(String::from_utf8_lossy(&script))
}

fn write_generated_files(root: &Path) -> Result<()> {
    for (path, content) in reference::files()? {
        let path = root.join(path);
        std::fs::create_dir_all(path.parent().unwrap_or(root)).within(path.display())?;
        std::fs::write(&path, content).within(path.display())?;
    }
    Ok(())
}

/// Runs the command line. The status is 0 when done, 1 after a failure, and 2 for a wrong call or
/// pipeline file.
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

    /// As a shell splits a line that has only single quotes.
    fn words(line: &str) -> Vec<&str> {
        let mut words = Vec::new();
        for (at, part) in line.split('\'').enumerate() {
            if at % 2 == 1 {
                words.push(part);
            } else {
                words.extend(part.split_whitespace());
            }
        }
        words
    }

    #[test]
    fn every_command_has_examples_that_parse() {
        for command in Arguments::command().get_subcommands() {
            let help = command.get_after_help().unwrap().to_string();
            assert!(help.lines().count() > 1, "{} has no example", command.get_name());

            for example in help.lines().skip(1) {
                let matches = Arguments::command().try_get_matches_from(words(example)).unwrap();
                assert_eq!(matches.subcommand_name(), Some(command.get_name()));
            }
        }
    }
}
