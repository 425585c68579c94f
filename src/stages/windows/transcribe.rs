//! `transcribe`: the user's speech recogniser, for sound that has no transcript.
//!
//! It gets a WAV file. Where it names speakers, only one's turns are kept, of the sound too.

use std::process::Stdio;
use std::sync::{Mutex, PoisonError};

use arrow::datatypes::SchemaRef;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::designs::Designs;
use super::recogniser::Recogniser;
use super::speech::{OtherSpeakers, Speech, Turns};
use super::steps::AudioStep;
use crate::base::error::{Error, Kind, Result, Within};
use crate::base::settings::{Check, Seconds, require};
use crate::catalog::opener::Opener;
use crate::engine::cohort::Found;
use crate::engine::tables::Site;
use crate::engine::work::note::{Note, Noted, UNREADABLE};
use crate::engine::work::worker::{Emit, Worker};
use crate::formats::transcript::{OTHER_SPEAKERS, UNTIMED_SPEAKERS};
use crate::formats::{self, Hints};
use crate::lake::file::{FileReader, Unit};
use crate::lake::rows::{Row, row};
use crate::lake::store::Store;
use crate::lake::table::Span;
use crate::recording::{Event, Finding, Modality, Recording, Severity};

const PLACEHOLDER: &str = "{audio}";
const RATE_HZ: u32 = 16_000;
const LOUDNESS_DB: f32 = -26.0;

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
    /// Starts the program once, without `{audio}`. It gets a WAV file's path on each line of its
    /// standard input, and answers each with a line of JSON: Whisper's, with that path as `audio`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub resident: bool,
    /// Whose turns to keep, of the sound too, where the recogniser names speakers. Default: as for a
    /// `transcript` source.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub speaker: Option<String>,
    /// For one recording.
    #[serde(default = "ten_minutes")]
    pub timeout: Seconds,
}

row! {
    /// `<stage>_transcripts`, of a `windows` stage with `transcribe`: one row per recognised turn, or per
    /// word where the recogniser times those.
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
    /// Whether it heard someone else between the turns.
    interview: bool,
}

impl Recognised {
    pub fn new(unit: &Unit, turns: Span) -> Self {
        let findings = Vec::<Finding>::of_unit(unit).unwrap_or_default();
        let interview = findings.iter().any(|finding| finding.code == OTHER_SPEAKERS);
        Self { turns, failed: unit.fingerprint == UNREADABLE, interview }
    }

    /// The stored turns, if there are any.
    pub fn read(&self, store: &Store) -> Result<Option<Turns>> {
        let file = FileReader::open(store, &self.turns.path, self.turns.size)?;

        let mut turns = Turns { interview: self.interview, ..Turns::default() };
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

impl Transcribe {
    pub fn check(&self) -> Check {
        let has_placeholder = self.command.iter().skip(1).any(|own| own.contains(PLACEHOLDER));
        if self.resident {
            let message = "list the program and its arguments; a `resident` one takes no `{audio}`";
            require(!self.command.is_empty() && !has_placeholder, "command", message)?;
        } else {
            let message = "list the program and its arguments, one of them with `{audio}`; or set \
                           `resident: true`, as `recognise.py` needs";
            require(has_placeholder, "command", message)?;
        }
        require(self.timeout.0 > 0.0, "timeout", "must be longer than 0s")
    }
}

#[derive(Serialize, Deserialize)]
pub struct Transcriber {
    settings: Transcribe,
    opener: Opener,
    /// A `resident` recogniser, from the first recording on.
    #[serde(skip)]
    running: Mutex<Option<Recogniser>>,
}

impl Transcriber {
    pub fn new(settings: Transcribe, opener: Opener) -> Self {
        Self { settings, opener, running: Mutex::default() }
    }

    /// What the recogniser prints for a WAV file.
    fn call(&self, wav: &[u8]) -> Result<Vec<u8>> {
        let Transcribe { command, resident, timeout, .. } = &self.settings;
        let folder = tempfile::tempdir().within("creating a folder in TMPDIR")?;
        let path = folder.path().join("audio.wav");
        std::fs::write(&path, wav).within(path.display())?;
        let path = path.to_string_lossy();

        if !resident {
            let mut command = command.clone();
            for argument in &mut command[1..] {
                *argument = argument.replace(PLACEHOLDER, &path);
            }
            return Recogniser::start(&command, Stdio::null())?.output(*timeout);
        }

        // One that fails is not put back, so the next recording starts another.
        let mut running = self.running.lock().unwrap_or_else(PoisonError::into_inner);
        let mut recogniser = match running.take() {
            Some(recogniser) => recogniser,
            None => Recogniser::start(command, Stdio::piped())?,
        };
        let answer = recogniser.ask(&path, *timeout)?;
        *running = Some(recogniser);
        answer
    }

    fn parse(&self, printed: Vec<u8>) -> Result<Recording> {
        let hints = Hints { speaker: self.settings.speaker.clone(), ..Hints::default() };
        formats::open_bytes("", printed, Some(Modality::Transcript), &hints).map_err(|error| {
            let message = format!("in what the recogniser printed, {error}");
            Error::new(
                Kind::Input("no_transcript"),
                message.replace("the source's", "`transcribe`'s"),
            )
        })
    }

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
        let transcript = self.parse(self.call(&self.wav(found)?)?)?;
        let mut findings = transcript.findings.clone();
        let turns = Turns::from(transcript);

        if !findings.iter().any(|own| [OTHER_SPEAKERS, UNTIMED_SPEAKERS].contains(&&*own.code)) {
            let message = "the recogniser names no other speaker, so any interviewer's voice and \
                           words stay in";
            findings.push(Finding::new(Severity::Info, "one_speaker", message));
        }

        let row = |turn: Event| TurnRow {
            recording_id: found.id.clone(),
            subject: found.subject.clone(),
            start_s: turns.timed.then_some(turn.onset_s),
            end_s: turns.timed.then_some(turn.onset_s + turn.duration_s),
            text: turn.description,
        };
        let rows: Vec<TurnRow> = turns.events.into_iter().map(row).collect();
        emit(TurnRow::batch(&rows))?;
        Ok(Note::with_findings(findings))
    }
}
