//! `check`, `vacuum` and `forget`. The last two remove for good, so both have a dry run.

use std::collections::BTreeSet;

use chrono::{Duration, Utc};

use super::output::say;
use crate::base::error::{Error, Result};
use crate::base::settings::Seconds;
use crate::lake::Lake;
use crate::lake::lock::{Locks, Writer};
use crate::upkeep::check::{Report, check};
use crate::upkeep::forget::{Forgotten, forget};
use crate::upkeep::vacuum::vacuum;

/// A shorter retention could remove files under a reader, or under a writer on S3.
const SAFE_RETENTION: Seconds = Seconds(7.0 * 86_400.0);

/// The lake, and unless this is a dry run, the locks that keep other writers out.
fn open(location: &str, dry_run: bool) -> Result<(Lake, Locks)> {
    let mut lake = Lake::open_existing(location)?;
    let locks = if dry_run { Locks::default() } else { lake.begin_writing(Writer::Sole)? };
    Ok((lake, locks))
}

#[derive(clap::Args)]
pub struct Check {
    /// The lake's folder or s3:// address
    lake: String,
}

impl Check {
    pub fn run(&self) -> Result<()> {
        let Report { tables, files, damage } = check(&Lake::open_existing(&self.lake)?)?;
        for found in &damage {
            say(found)?;
        }

        let checked = format!("{tables} tables and {files} files");
        if damage.is_empty() {
            return say(format!("Checked {checked}: all are whole"));
        }
        Err(Error::failed(format!("checked {checked}: {} are damaged", damage.len())))
    }
}

#[derive(clap::Args)]
pub struct Vacuum {
    /// The lake's folder or s3:// address
    lake: String,
    /// Keep what was in use within this time, and time travel as far back
    #[arg(long, value_name = "DURATION", default_value = "7d")]
    retain: Seconds,
    /// Allow a retention under 7 days
    #[arg(long)]
    force: bool,
    /// List the files, and remove nothing
    #[arg(long)]
    dry_run: bool,
}

impl Vacuum {
    pub fn run(&self) -> Result<()> {
        let Seconds(retain_s) = self.retain;
        let is_risky = self.retain < SAFE_RETENTION && !self.dry_run;
        if retain_s < 0.0 || (is_risky && !self.force) {
            return Err(Error::usage(
                "--retain under 7d can remove files that a running query or job still needs; \
                 add --force if none is running",
            ));
        }

        let (lake, _lock) = open(&self.lake, self.dry_run)?;
        let cutoff = Utc::now() - Duration::milliseconds((retain_s * 1e3) as i64);
        let files = vacuum(&lake, cutoff, self.dry_run)?;

        if self.dry_run {
            for entry in &files {
                say(&entry.path)?;
            }
        }
        let verb = if self.dry_run { "Would remove" } else { "Removed" };
        let bytes = indicatif::DecimalBytes(files.iter().map(|entry| entry.size).sum());
        say(format!("{verb} {} files, {bytes}", files.len()))
    }
}

#[derive(clap::Args)]
pub struct Forget {
    /// The subject's id; every other id of the same person goes too
    subject: String,
    /// The lake's folder or s3:// address
    #[arg(long, value_name = "URL")]
    lake: String,
    /// Say what would go, and remove nothing
    #[arg(long)]
    dry_run: bool,
}

impl Forget {
    pub fn run(&self) -> Result<()> {
        let (lake, _lock) = open(&self.lake, self.dry_run)?;
        let forgotten = forget(&lake, &self.subject, self.dry_run)?;

        self.print(&forgotten)?;

        if forgotten.left.is_empty() {
            return Ok(());
        }
        say(if self.dry_run { "It could not clean:" } else { "They are still in:" })?;
        for (place, why) in &forgotten.left {
            say(format!("  {place}: {why}"))?;
        }
        if self.dry_run {
            return Ok(());
        }

        let places: Vec<&str> = forgotten.left.keys().map(String::as_str).take(5).collect();
        Err(Error::failed(format!(
            "`{}` is still in {} places ({}); clean or remove these, and forget again",
            self.subject,
            forgotten.left.len(),
            places.join(", ")
        )))
    }

    fn print(&self, forgotten: &Forgotten) -> Result<()> {
        let list = |names: &BTreeSet<String>| Vec::from_iter(names.clone()).join(", ");
        let subjects = list(&forgotten.subjects);
        if self.dry_run {
            say(format!("Would forget {subjects}, and remove the history of every table."))?;
        } else {
            say(format!(
                "Forgot {subjects}, and removed {} old files with the history of every table.",
                forgotten.files
            ))?;
        }
        if !forgotten.users_tables.is_empty() {
            let verb = if self.dry_run { "would lose" } else { "lost" };
            let tables = list(&forgotten.users_tables);
            say(format!(
                "These tables of your own {verb} their rows and their history: {tables}."
            ))?;
        }

        if !forgotten.fits.is_empty() {
            let verb = if self.dry_run { "would be" } else { "were" };
            let fits = list(&forgotten.fits);
            say(format!("These interrupted fits had them, and {verb} given up: {fits}."))?;
        }

        if !forgotten.recordings.is_empty() {
            say("Their recordings are still in the sources; remove these yourself:")?;
            for row in &forgotten.recordings {
                say(format!("  {}: {}", row.modality, row.path))?;
            }
        }

        if forgotten.models.is_empty() {
            return say("No stored model was trained on them.");
        }
        say(format!(
            "These models were trained on them: {}. `neurolake run` trains them again, with \
             `--refit` those that are kept, and `neurolake vacuum` then removes the old weights.",
            list(&forgotten.models)
        ))
    }
}
