//! `sql`: one query, or a shell.

use std::io::{IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::PathBuf;

use chrono::{DateTime, Local, NaiveDate, NaiveDateTime, NaiveTime, Utc};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};
use rustyline::DefaultEditor;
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
    /// The form of the result; `arrow` is an Arrow IPC stream
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    /// Write the result to this file
    #[arg(long, short, value_name = "FILE", requires = "query")]
    output: Option<PathBuf>,
    /// Read every table as it was then: a date, or a date and time, local unless it has a zone
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    as_of: Option<DateTime<Utc>>,
    #[command(flatten)]
    cluster: super::machines::ClusterChoice,
}

fn parse_time(text: &str) -> Result<DateTime<Utc>, &'static str> {
    let text = text.trim().replacen(' ', "T", 1);
    if let Ok(with_zone) = text.parse() {
        return Ok(with_zone);
    }
    parse_local_time(&text)
        .ok_or("write it like 2030-01-31, 2030-01-31T14:00 or 2030-01-31T14:00:00Z")
}

/// A date alone stands for its midnight.
fn parse_local_time(text: &str) -> Option<DateTime<Utc>> {
    let forms = ["%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%dT%H:%M"];
    let time = match forms.iter().find_map(|form| NaiveDateTime::parse_from_str(text, form).ok()) {
        Some(time) => time,
        None => text.parse::<NaiveDate>().ok()?.and_time(NaiveTime::MIN),
    };
    Some(time.and_local_timezone(Local).earliest()?.to_utc())
}

fn tokens(sql: &str) -> Option<Vec<Token>> {
    Tokenizer::new(&GenericDialect, sql).tokenize().ok()
}

/// Takes the first whole statement off the front of `pending`. A `;` in quotes or a comment ends
/// none.
fn take_statement(pending: &mut String) -> Option<String> {
    let ends_statement = |end: &usize| {
        tokens(&pending[..*end]).is_some_and(|tokens| tokens.last() == Some(&Token::SemiColon))
    };
    let end = pending.match_indices(';').map(|(at, _)| at + 1).find(ends_statement)?;
    Some(pending.drain(..end).collect())
}

fn is_blank(sql: &str) -> bool {
    let is_filler = |token: &Token| matches!(token, Token::Whitespace(_) | Token::SemiColon);
    tokens(sql).is_some_and(|tokens| tokens.iter().all(is_filler))
}

impl Sql {
    pub fn run(&self) -> Result<()> {
        let to_terminal = self.output.is_none() && std::io::stdout().is_terminal();
        if matches!(self.format, Format::Parquet | Format::Arrow) && to_terminal {
            return Err(Error::usage("this format is not text; name a file with --output"));
        }

        let mut lake = Lake::open_existing(&self.lake)?;
        lake.cluster = self.cluster.connect()?;
        match &self.query {
            Some(query) => self.answer(&lake, query),
            None => Shell::new(self, &lake)?.run(),
        }
    }

    fn answer(&self, lake: &Lake, query: &str) -> Result<()> {
        let threads = match &lake.cluster {
            Some(cluster) => cluster.threads()?,
            None => rayon::current_num_threads(),
        };
        let answer = sql::query(lake, query, self.as_of, threads)?;

        let mut out: Box<dyn Write> = match &self.output {
            Some(path) => Box::new(std::fs::File::create(path).within(path.display())?),
            // Rust's own handle would search all bytes for line ends.
            None => Box::new(std::fs::File::from(std::io::stdout().as_fd().try_clone_to_owned()?)),
        };
        output::write(answer, self.format, &mut out)?;
        out.flush().map_err(output::write_error)
    }
}

/// A failed statement does not end the shell. A script that had one ends with a failure.
struct Shell<'a> {
    options: &'a Sql,
    lake: &'a Lake,
    /// `None` for a script on standard input.
    editor: Option<DefaultEditor>,
    failures: usize,
}

impl<'a> Shell<'a> {
    fn new(options: &'a Sql, lake: &'a Lake) -> Result<Self> {
        let mut editor = None;
        if std::io::stdin().is_terminal() {
            editor = Some(DefaultEditor::new().map_err(Error::failed)?);
            log("info", HELP);
        }
        Ok(Self { options, lake, editor, failures: 0 })
    }

    fn run(mut self) -> Result<()> {
        // The beginning of a statement whose `;` has not come yet.
        let mut pending = String::new();
        loop {
            let continues = !is_blank(&pending);
            let line = match self.read_line(continues) {
                Ok(line) => line,
                Err(ReadlineError::Interrupted) => {
                    pending.clear();
                    continue;
                }
                Err(ReadlineError::Eof) => break,
                Err(error) => return Err(Error::failed(error)),
            };

            let words: Vec<&str> = line.trim_end_matches([';', ' ']).split_whitespace().collect();
            match words[..] {
                _ if continues => pending += &format!("{line}\n"),
                ["\\q" | ".quit" | ".exit" | "quit" | "exit"] => break,
                ["\\?" | ".help" | "help"] => log("info", HELP),
                ["\\d" | ".tables"] => output::say(self.lake.existing_tables()?.join("\n"))?,
                ["\\d" | ".schema", table] => {
                    self.execute(&format!("DESCRIBE \"{}\"", table.replace('"', "\"\"")))?;
                }
                _ => pending = format!("{line}\n"),
            }
            while let Some(statement) = take_statement(&mut pending) {
                self.execute(&statement)?;
            }
        }

        // The last statement needs no `;`.
        self.execute(&pending)?;
        if self.failures > 0 && self.editor.is_none() {
            return Err(Error::failed(format!("{} of the statements failed", self.failures)));
        }
        Ok(())
    }

    fn read_line(&mut self, continues: bool) -> Result<String, ReadlineError> {
        let Some(editor) = &mut self.editor else {
            return Ok(std::io::stdin().lines().next().ok_or(ReadlineError::Eof)??);
        };

        let line = editor.readline(if continues { "        -> " } else { "neurolake> " })?;
        let _ = editor.add_history_entry(&line);
        Ok(line)
    }

    fn execute(&mut self, statement: &str) -> Result<()> {
        if is_blank(statement) {
            return Ok(());
        }

        match self.options.answer(self.lake, statement) {
            Err(error) if error.kind != Kind::Stopped => {
                log("error", error);
                self.failures += 1;
                Ok(())
            }
            other => other,
        }
    }
}
