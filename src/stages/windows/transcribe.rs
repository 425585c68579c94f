//! `transcribe`: the user's speech recogniser, for sound that has no transcript.

use std::io::{Read, Seek};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use std::time::{Duration, Instant};

use arrow::datatypes::SchemaRef;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::chain::Designs;
use super::speech::{Speech, Turns};
use super::steps::AudioStep;
use crate::base::error::{Error, Kind, Result, Within};
use crate::base::settings::{Check, Seconds, require};
use crate::catalog::opener::Opener;
use crate::engine::cohort::Found;
use crate::engine::tables::Site;
use crate::engine::work::note::{Note, UNREADABLE};
use crate::engine::work::worker::{Emit, Worker};
use crate::formats::{self, Hints};
use crate::lake::file::FileReader;
use crate::lake::rows::{Row, row};
use crate::lake::store::Store;
use crate::lake::table::Span;
use crate::recording::{Event, Modality};

const PLACEHOLDER: &str = "{audio}";
const RATE_HZ: u32 = 16_000;
const MAX_OUTPUT_BYTES: u64 = 64 << 20;

fn ten_minutes() -> Seconds {
    Seconds(600.0)
}

/// Runs a speech recogniser on each audio recording that has no transcript, and stores what it prints in
/// the table `<stage>_transcripts`. It runs without a shell, on the machine that was given the pipeline.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Transcribe {
    /// The program and its arguments. `{audio}` stands for a WAV file of one channel at 16 kHz. It prints
    /// a transcript in any form that a `transcript` source takes.
    pub command: Vec<String>,
    /// For one recording.
    #[serde(default = "ten_minutes")]
    pub timeout: Seconds,
}

row! {
    /// `<stage>_transcripts`, of a `windows` stage with `transcribe`: one row per recognised turn.
    pub struct TurnRow {
        recording_id: String,
        subject: String,
        /// Null if the recogniser gave no times.
        start_s: Option<f64>,
        end_s: Option<f64>,
        text: String,
    }
}

/// The stored turns of one recording, if it has any.
pub fn stored(store: &Store, span: &Span) -> Result<Option<Turns>> {
    let mut turns = Turns::default();
    for batch in
        FileReader::open(store, &span.path, span.size)?.read(vec![span.rows.clone()], |_| true)?
    {
        for TurnRow { start_s, end_s, text, .. } in TurnRow::read(&batch?)? {
            let (onset_s, end_s) = start_s.zip(end_s).unwrap_or((0.0, 1.0));
            turns.timed = start_s.is_some();
            turns.events.push(Event { onset_s, duration_s: end_s - onset_s, description: text });
        }
    }
    Ok(Some(turns).filter(|turns| !turns.events.is_empty()))
}

impl Transcribe {
    pub fn check(&self) -> Check {
        require(
            self.command.iter().skip(1).any(|argument| argument.contains(PLACEHOLDER)),
            "command",
            "list the program and its arguments, one of them with `{audio}`",
        )?;
        require(self.timeout.0 > 0.0, "timeout", "must be longer than 0s")
    }

    /// What the command prints. Its failure may pass, and is tried again by the next run.
    fn call(&self, wav: &[u8]) -> Result<Vec<u8>> {
        let folder = tempfile::tempdir().within("creating a folder in TMPDIR")?;
        let (path, mut out, mut err) =
            (folder.path().join("audio.wav"), tempfile::tempfile()?, tempfile::tempfile()?);
        std::fs::write(&path, wav).within(path.display())?;
        let mut command = Command::new(&self.command[0]);
        command.args(
            self.command[1..]
                .iter()
                .map(|argument| argument.replace(PLACEHOLDER, &path.to_string_lossy())),
        );
        command
            .stdin(Stdio::null())
            .stdout(out.try_clone()?)
            .stderr(err.try_clone()?)
            .process_group(0);
        let (mut child, start) = (
            command.spawn().within(format!("`transcribe` cannot start `{}`", self.command[0]))?,
            Instant::now(),
        );
        let failed = |why: String| Error::input(UNREADABLE, format!("the recogniser {why}"));
        let status = loop {
            let waited = match child.try_wait()? {
                Some(status) => break status,
                None if start.elapsed().as_secs_f64() > self.timeout.0 => {
                    Err(failed(format!("took longer than {}", self.timeout)))
                }
                None if out.metadata()?.len() > MAX_OUTPUT_BYTES => {
                    Err(failed("printed more than 64 MiB".to_owned()))
                }
                None => crate::base::interrupt::sleep(Duration::from_millis(10)),
            };
            if let Err(error) = waited {
                // SAFETY: the call takes no pointers. The group is the child's own, which has not been waited for.
                unsafe { libc::killpg(child.id() as libc::pid_t, libc::SIGKILL) };
                return child.wait().map_err(Error::from).and(Err(error));
            }
        };
        let (file, mut bytes) = (if status.success() { &mut out } else { &mut err }, Vec::new());
        file.rewind().and_then(|()| file.take(MAX_OUTPUT_BYTES + 1).read_to_end(&mut bytes))?;
        let last_words = || {
            String::from_utf8_lossy(&bytes)
                .lines()
                .rfind(|line| !line.trim().is_empty())
                .unwrap_or_default()
                .to_owned()
        };
        if status.success() {
            Ok(bytes)
        } else {
            Err(failed(format!("ended with {status}: {:.200}", last_words())))
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Transcriber {
    pub settings: Transcribe,
    pub opener: Opener,
}

impl Worker for Transcriber {
    const NAME: &str = "transcribe";
    /// A cluster's open port must not start programs.
    const TRAVELS: bool = false;
    type Brief = Self;
    type Item = Found;

    fn new(transcriber: Self, _: &Site) -> Result<Self> {
        Ok(transcriber)
    }

    fn schema(&self) -> Result<SchemaRef> {
        Ok(TurnRow::schema())
    }

    fn process(&self, found: &Found, emit: Emit) -> Result<Note> {
        let steps = [AudioStep::Resample(RATE_HZ.into()), AudioStep::Loudness(-26.0)];
        let speech = Speech::new(Some(&self.opener.open(found)?), None, true, &mut Vec::new())?
            .take(&steps, &Designs::default())?;
        let whole_s = (speech.duration_s() * f64::from(RATE_HZ)).floor() / f64::from(RATE_HZ);
        let printed = self.settings.call(&formats::audio::wav_bytes(
            speech.sound(0.0, whole_s).unwrap_or_default(),
            RATE_HZ,
        ))?;
        let reword = |error: Error| {
            Error::new(
                Kind::Input("no_transcript"),
                format!("in what the recogniser printed, {error}"),
            )
        };
        let turns = Turns::from(
            formats::open_bytes("", printed, Some(Modality::Transcript), &Hints::default())
                .map_err(reword)?,
        );
        let row = |turn: Event| TurnRow {
            recording_id: found.id.clone(),
            subject: found.subject.clone(),
            start_s: turns.timed.then_some(turn.onset_s),
            end_s: turns.timed.then_some(turn.onset_s + turn.duration_s),
            text: turn.description,
        };
        emit(TurnRow::batch(&turns.events.iter().cloned().map(row).collect::<Vec<_>>()))?;
        Ok(Note::default())
    }
}
