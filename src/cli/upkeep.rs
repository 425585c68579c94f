//! `vacuum` and `forget`. Both remove for good, so both have a dry run.

use chrono::{Duration, Utc};

use super::output::say;
use crate::base::error::{Error, Result};
use crate::base::settings::Seconds;
use crate::lake::Lake;
use crate::upkeep::forget::forget;
use crate::upkeep::vacuum::vacuum;

/// A shorter retention could remove files under a reader, or under a writer on S3.
const SAFE_RETENTION: Seconds = Seconds(7.0 * 86_400.0);

/// The lake, and unless this is a dry run, the lock that keeps other writers out.
fn open(location: &str, dry_run: bool) -> Result<(Lake, Option<std::fs::File>)> {
    let mut lake = Lake::open_existing(location)?;
    let lock = if dry_run { None } else { lake.begin_writing()? };
    Ok((lake, lock))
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

        let subjects = forgotten.subjects.into_iter().collect::<Vec<_>>().join(", ");
        if self.dry_run {
            say(format!("Would forget {subjects}, and remove the history of every table."))?;
        } else {
            say(format!(
                "Forgot {subjects}, and removed {} old files with the history of every table.",
                forgotten.files
            ))?;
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
        let models = forgotten.models.into_iter().collect::<Vec<_>>().join(", ");
        say(format!(
            "These models were trained on them: {models}. `neurolake run` trains them again, \
             and `neurolake vacuum` then removes the old weights."
        ))
    }
}
