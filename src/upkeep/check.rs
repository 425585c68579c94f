//! `check`: compares what the logs and the `models` table name with the files that are there. It
//! reads each file's footer or header, takes no lock, and writes nothing.

use std::fmt;

use rayon::prelude::*;

use crate::base::error::Result;
use crate::lake::Lake;
use crate::lake::file::{DataFile, FileReader};
use crate::lake::schema::{
    EVENTS, METRICS, MODELS, ModelRow, PREDICTIONS, RECORDINGS, RUNS, RunRow, SUBJECT_PREDICTIONS,
    SUBJECTS,
};
use crate::lake::table::Table;
use crate::pipeline::outline::Outline;
use crate::training::stored;

const RECOMPUTED: &str = "`neurolake run` computes it again";
const TO_REMOVE: &str = "remove it, and `neurolake run` computes it again";
const NOT_OURS: &str = "another program wrote this table, so only a backup has it";

#[derive(Default)]
pub struct Report {
    pub tables: usize,
    pub files: usize,
    pub damage: Vec<Damage>,
}

pub struct Damage {
    /// In the lake.
    path: String,
    what: String,
    remedy: &'static str,
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}; {}", self.path, self.what, self.remedy)
    }
}

pub fn check(lake: &Lake) -> Result<Report> {
    let mut report = Report::default();
    let mut present = Vec::new();
    let mut models = Vec::new();
    let mut runs = Vec::new();
    for name in lake.table_names()? {
        let mut table = match lake.table(&name) {
            Ok(table) if table.exists() => table,
            Ok(_) => continue,
            Err(error) => {
                let remedy = "restore the log, or remove the table and `neurolake run` again";
                report.add(format!("{name}/_delta_log"), error, remedy);
                present.push(name);
                continue;
            }
        };
        report.check_table(lake, &mut table)?;

        // A file that cannot be read has been reported.
        match name.as_str() {
            MODELS => models = table.rows::<ModelRow>(|_| true).unwrap_or_default(),
            RUNS => runs = table.rows::<RunRow>(|_| true).unwrap_or_default(),
            _ => {}
        }
        present.push(name);
    }

    for row in models {
        report.files += 1;
        if !stored::is_whole(&lake.store, &row.weights)? {
            report.add(row.weights, "is gone or cut short", "`neurolake run` fits it again");
        }
    }

    match Outline::load(lake) {
        Ok(outline) => {
            for name in expected_tables(&outline, &runs)
                .filter(|name| !present.iter().any(|own| own == name))
            {
                report.add(name.to_owned(), "the table is gone", RECOMPUTED);
            }
        }
        Err(error) => report.add("_pipeline.json".to_owned(), error, "scoring needs it"),
    }
    Ok(report)
}

/// The tables that the last `run` has written or found up to date.
fn expected_tables<'a>(outline: &'a Outline, runs: &'a [RunRow]) -> impl Iterator<Item = &'a str> {
    let last = runs.iter().filter(|run| run.command == "run").max_by_key(|run| run.started_at);
    let of_last = runs.iter().filter(move |run| Some(&run.run_id) == last.map(|last| &last.run_id));

    let mut names = std::collections::BTreeSet::new();
    for run in of_last.filter(|run| run.outcome != "failed") {
        match run.kind.as_str() {
            "catalog" => names.extend([EVENTS, RECORDINGS, SUBJECTS]),
            "train" => names.extend([MODELS]),
            "score" => names.extend([PREDICTIONS, SUBJECT_PREDICTIONS, METRICS]),
            _ => names.extend(outline.tables.get(&run.stage).map(String::as_str)),
        }
    }
    names.into_iter()
}

impl Report {
    fn add(&mut self, path: String, what: impl ToString, remedy: &'static str) {
        self.damage.push(Damage { path, what: what.to_string(), remedy });
    }

    fn check_table(&mut self, lake: &Lake, table: &mut Table) -> Result<()> {
        self.tables += 1;
        self.files += table.files.len();
        let is_users = table.is_users();
        let remedy = |of_ours| if is_users { NOT_OURS } else { of_ours };

        table.set_aside_lost()?;
        for file in &table.lost {
            self.add(table.path_of(file), "is gone or cut short", remedy(RECOMPUTED));
        }
        for path in table.lost_lists() {
            self.add(path, "is gone or damaged", RECOMPUTED);
        }

        let paths: Vec<String> = table.files.iter().map(|file| table.path_of(file)).collect();
        let files = table.files.par_iter().zip(&paths);
        let faults: Vec<_> = files.map(|(file, path)| fault(lake, path, file)).collect();
        for (path, fault) in paths.into_iter().zip(faults) {
            if let Some(fault) = fault {
                self.add(path, fault, remedy(TO_REMOVE));
            }
        }
        Ok(())
    }
}

fn fault(lake: &Lake, path: &str, file: &DataFile) -> Option<String> {
    match FileReader::open(&lake.store, path, file.size) {
        Err(error) => Some(format!("cannot be read ({error})")),
        Ok(reader) if !file.is_foreign() && reader.rows() != file.rows() => {
            Some(format!("has {} rows, and the log says {}", reader.rows(), file.rows()))
        }
        Ok(_) => None,
    }
}
