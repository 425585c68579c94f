//! `sql`: one query, or a shell.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;

use chrono::{DateTime, Local, NaiveDate, NaiveDateTime, NaiveTime, Utc};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};
use rustyline::error::ReadlineError;

use super::output::{self, Format};
use crate::base::error::{Error, Kind, Result, Within};
use crate::base::progress::log;
use crate::lake::{Lake, sql};

const HELP: &str =
    "End a statement with `;`. \\d lists the tables, \\d NAME describes one, and \\q leaves.";

#[derive(clap::Args)]
pub struct Sql {
    /// The lake's folder or s3:// address
    lake: String,
    /// One statement [default: a shell, or the statements on standard input]
    query: Option<String>,
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    /// Write the result to this file
    #[arg(long, short, value_name = "FILE", requires = "query")]
    output: Option<PathBuf>,
    /// Read every table as it was then: a date, or a date and time, local unless it has a zone
    #[arg(long, value_name = "TIME", value_parser = moment)]
    as_of: Option<DateTime<Utc>>,
    #[command(flatten)]
    cluster: super::machines::ClusterChoice,
}

fn moment(text: &str) -> Result<DateTime<Utc>, &'static str> {
    let text = text.trim().replacen(' ', "T", 1);
    let local = || {
        let exact = ["%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%dT%H:%M"]
            .iter()
            .find_map(|form| NaiveDateTime::parse_from_str(&text, form).ok());
        exact
            .or_else(|| text.parse::<NaiveDate>().ok().map(|date| date.and_time(NaiveTime::MIN)))?
            .and_local_timezone(Local)
            .earliest()
            .map(|time| time.to_utc())
    };
    text.parse()
        .ok()
        .or_else(local)
        .ok_or("write it like 2030-01-31, 2030-01-31T14:00 or 2030-01-31T14:00:00Z")
}

/// Takes the first whole statement off the front of `pending`. A `;` in quotes or a comment ends none.
fn take_statement(pending: &mut String) -> Option<String> {
    let ends = |end: &usize| {
        Tokenizer::new(&GenericDialect, &pending[..*end])
            .tokenize()
            .is_ok_and(|tokens| tokens.last() == Some(&Token::SemiColon))
    };
    let end = pending.match_indices(';').map(|(at, _)| at + 1).find(ends)?;
    Some(pending.drain(..end).collect())
}

fn is_blank(sql: &str) -> bool {
    Tokenizer::new(&GenericDialect, sql).tokenize().is_ok_and(|tokens| {
        tokens.iter().all(|token| matches!(token, Token::Whitespace(_) | Token::SemiColon))
    })
}

impl Sql {
    pub fn run(&self) -> Result<()> {
        if self.format == Format::Parquet
            && self.output.is_none()
            && std::io::stdout().is_terminal()
        {
            return Err(Error::usage("Parquet is not text; name a file with --output"));
        }
        let mut lake = Lake::open_existing(&self.lake)?;
        lake.cluster = self.cluster.connect()?;
        match &self.query {
            Some(query) => self.answer(&lake, query),
            None => self.shell(&lake),
        }
    }

    fn answer(&self, lake: &Lake, query: &str) -> Result<()> {
        let threads = lake
            .cluster
            .as_ref()
            .map_or(Ok(rayon::current_num_threads()), |cluster| cluster.threads())?;
        let answer = sql::query(lake, query, self.as_of, threads)?;
        let mut out: Box<dyn Write> = match &self.output {
            Some(path) => Box::new(std::fs::File::create(path).within(path.display())?),
            None => Box::new(std::io::stdout()),
        };
        output::write(answer, self.format, &mut out)?;
        out.flush().map_err(output::unless_closed)
    }

    /// A failed statement does not end the shell. A script that had one ends with a failure.
    fn shell(&self, lake: &Lake) -> Result<()> {
        let interactive = std::io::stdin().is_terminal();
        let mut editor =
            interactive.then(rustyline::DefaultEditor::new).transpose().map_err(Error::failed)?;
        if interactive {
            log("info", HELP);
        }
        let (mut pending, mut failures) = (String::new(), 0);
        let mut execute = |statement: &str| match if is_blank(statement) {
            Ok(())
        } else {
            self.answer(lake, statement)
        } {
            Err(error) if error.kind != Kind::Stopped => {
                log("error", error);
                failures += 1;
                Ok(())
            }
            other => other,
        };
        loop {
            let line = match &mut editor {
                Some(editor) => {
                    editor.readline(if is_blank(&pending) { "neurolake> " } else { "        -> " })
                }
                None => std::io::stdin()
                    .lines()
                    .next()
                    .map_or(Err(ReadlineError::Eof), |line| Ok(line?)),
            };
            let line = match line {
                Ok(line) => line,
                Err(ReadlineError::Interrupted) => {
                    pending.clear();
                    continue;
                }
                Err(ReadlineError::Eof) => break,
                Err(error) => return Err(Error::failed(error)),
            };
            editor.iter_mut().for_each(|editor| drop(editor.add_history_entry(&line)));
            match line.trim_end_matches([';', ' ']).split_whitespace().collect::<Vec<_>>()[..] {
                _ if !is_blank(&pending) => pending += &(line + "\n"),
                ["\\q" | ".quit" | ".exit" | "quit" | "exit"] => break,
                ["\\?" | ".help" | "help"] => log("info", HELP),
                ["\\d" | ".tables"] => output::say(lake.table_names()?.join("\n"))?,
                ["\\d" | ".schema", table] => {
                    execute(&format!("DESCRIBE \"{}\"", table.replace('"', "\"\"")))?
                }
                _ => pending = line + "\n",
            }
            while let Some(statement) = take_statement(&mut pending) {
                execute(&statement)?;
            }
        }
        execute(&pending)?;
        if failures > 0 && !interactive {
            Err(Error::failed(format!("{failures} of the statements failed")))
        } else {
            Ok(())
        }
    }
}
