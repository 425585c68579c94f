//! `transcribe`: the user's speech recogniser, for sound that has no transcript.
//!
//! It gets a WAV file, and is bounded in time and in what it may print.

use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use arrow::datatypes::SchemaRef;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::designs::Designs;
use super::speech::{OtherSpeakers, Speech, Turns};
use super::steps::AudioStep;
use crate::base::error::{Error, Kind, Result, Within};
use crate::base::interrupt;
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
const LOUDNESS_DB: f32 = -26.0;
const MAX_OUTPUT_BYTES: u64 = 64 << 20;
const POLL_INTERVAL: Duration = Duration::from_millis(10);

fn ten_minutes() -> Seconds {
    Seconds(600.0)
}

/// Runs a speech recogniser on each audio recording that has no transcript, and stores what it
/// prints in the table `<stage>_transcripts`. It runs without a shell, on the machine that was
/// given the pipeline.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Transcribe {
    /// The program and its arguments. `{audio}` stands for a WAV file of one channel at 16 kHz. It
    /// prints a transcript in any form that a `transcript` source takes.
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
        /// The turn's end; null like `start_s`.
        end_s: Option<f64>,
        /// The recognised words.
        text: String,
    }
}

/// What the recogniser made of one recording.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Recognised {
    /// Its rows in `<stage>_transcripts`.
    pub turns: Span,
    /// Whether it failed in a way that the next run tries again.
    pub failed: bool,
}

impl Recognised {
    /// The stored turns, if there are any.
    pub fn read(&self, store: &Store) -> Result<Option<Turns>> {
        let file = FileReader::open(store, &self.turns.path, self.turns.size)?;

        let mut turns = Turns::default();
        for batch in file.read(vec![self.turns.rows.clone()], |_| true)? {
            for TurnRow { start_s, end_s, text, .. } in TurnRow::read(&batch?)? {
                let (onset_s, end_s) = start_s.zip(end_s).unwrap_or((0.0, 1.0));
                let duration_s = end_s - onset_s;
                turns.timed = start_s.is_some();
                turns.events.push(Event { onset_s, duration_s, description: text });
            }
        }
        Ok((!turns.events.is_empty()).then_some(turns))
    }
}

/// A failure of the recogniser may pass, so the next run tries again.
fn failure(what: &str) -> Error {
    Error::input(UNREADABLE, format!("the recogniser {what}"))
}

fn read_back(mut file: File) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.take(MAX_OUTPUT_BYTES + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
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

    /// What the command prints.
    fn call(&self, wav: &[u8]) -> Result<Vec<u8>> {
        let folder = tempfile::tempdir().within("creating a folder in TMPDIR")?;
        let stdout = tempfile::tempfile()?;
        let stderr = tempfile::tempfile()?;
        let path = folder.path().join("audio.wav");
        std::fs::write(&path, wav).within(path.display())?;

        // In a group of its own, it can be stopped together with whatever it starts.
        let program = &self.command[0];
        let filled = |argument: &String| argument.replace(PLACEHOLDER, &path.to_string_lossy());
        let mut child = Command::new(program)
            .args(self.command[1..].iter().map(filled))
            .stdin(Stdio::null())
            .stdout(stdout.try_clone()?)
            .stderr(stderr.try_clone()?)
            .process_group(0)
            .spawn()
            .within(format!("`transcribe` cannot start `{program}`"))?;

        let status = self.wait(&mut child, &stdout)?;
        if status.success() {
            return read_back(stdout);
        }

        let complaints = read_back(stderr)?;
        let complaints = String::from_utf8_lossy(&complaints);
        let last_line =
            complaints.lines().rfind(|line| !line.trim().is_empty()).unwrap_or_default();
        Err(failure(&format!("ended with {status}: {last_line:.200}")))
    }

    /// Waits for the recogniser. Kills it if it passes a limit, or if the run is interrupted.
    fn wait(&self, child: &mut Child, stdout: &File) -> Result<ExitStatus> {
        let start = Instant::now();
        let error = loop {
            if let Some(status) = child.try_wait()? {
                return Ok(status);
            }
            if start.elapsed().as_secs_f64() > self.timeout.0 {
                break failure(&format!("took longer than {}", self.timeout));
            }
            if stdout.metadata()?.len() > MAX_OUTPUT_BYTES {
                break failure("printed more than 64 MiB");
            }
            if let Err(interrupted) = interrupt::sleep(POLL_INTERVAL) {
                break interrupted;
            }
        };

        // SAFETY: the call takes no pointers. The group is the child's own, which has not been
        // waited for.
        unsafe { libc::killpg(child.id() as libc::pid_t, libc::SIGKILL) };
        child.wait()?;
        Err(error)
    }
}

#[derive(Serialize, Deserialize)]
pub struct Transcriber {
    pub settings: Transcribe,
    pub opener: Opener,
}

impl Transcriber {
    /// The recording as the recogniser gets it.
    fn wav(&self, found: &Found) -> Result<Vec<u8>> {
        let rate_hz = f64::from(RATE_HZ);
        let steps = [AudioStep::Resample(rate_hz), AudioStep::Loudness(LOUDNESS_DB)];
        let audio = self.opener.open(found)?;
        let speech = Speech::new(Some(&audio), None, OtherSpeakers::Silenced, &mut Vec::new())?;
        let speech = speech.after(&steps, &Designs::default())?;

        // Rounded down to a sample, since `sound` has nothing for a span that passes the end.
        let whole_s = (speech.duration_s() * rate_hz).floor() / rate_hz;
        Ok(formats::audio::wav_bytes(speech.sound(0.0, whole_s).unwrap_or_default(), RATE_HZ))
    }
}

fn parse_turns(printed: Vec<u8>) -> Result<Turns> {
    match formats::open_bytes("", printed, Some(Modality::Transcript), &Hints::default()) {
        Ok(transcript) => Ok(transcript.into()),
        Err(error) => {
            let message = format!("in what the recogniser printed, {error}");
            Err(Error::new(Kind::Input("no_transcript"), message))
        }
    }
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
        let printed = self.settings.call(&self.wav(found)?)?;
        let turns = parse_turns(printed)?;

        let row = |turn: Event| TurnRow {
            recording_id: found.id.clone(),
            subject: found.subject.clone(),
            start_s: turns.timed.then_some(turn.onset_s),
            end_s: turns.timed.then_some(turn.onset_s + turn.duration_s),
            text: turn.description,
        };
        let rows: Vec<TurnRow> = turns.events.into_iter().map(row).collect();
        emit(TurnRow::batch(&rows))?;
        Ok(Note::default())
    }
}
