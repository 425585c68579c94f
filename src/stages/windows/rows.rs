//! The windows of one recording on their way out: each gets its eye data and speech, and they leave
//! in batches of bounded size. What becomes of each is entered in a ledger.

use std::mem::take;
use std::ops::Range;

use super::around::{Place, Uncut};
use super::ledger::{Ledger, Status};
use super::settings::Spacing;
use super::speech::Speech;
use super::steps::EegStep;
use super::track::Track;
use crate::base::error::{Error, Result};
use crate::engine::cohort::Found;
use crate::engine::work::worker::Emit;
use crate::lake::rows::Names;
use crate::recording::eye::CHANNELS;
use crate::recording::{Finding, Severity};
use crate::training::windows::WindowRow;

/// Values in one batch of rows.
const BATCH_VALUES: usize = 1 << 20;

/// What windows take their eye data, sound and words from.
#[derive(Clone, Copy)]
pub struct Extras<'a> {
    pub track: Option<&'a Track>,
    pub speech: Option<&'a Speech>,
    /// How far the clock of the speech is ahead of the windows'.
    pub speech_offset_s: f64,
}

pub struct Rows<'a> {
    /// What all rows share.
    template: WindowRow,
    extras: Extras<'a>,
    emit: Emit<'a>,
    /// The rows of the next batch, and then their signals end to end.
    rows: Vec<WindowRow>,
    eeg: Vec<f32>,
    eye: Vec<f32>,
    audio: Vec<f32>,
    stride_s: f64,
    /// `None` unless the stage cuts windows at events.
    pub uncut: Option<Uncut>,
    pub tally: Tally,
}

/// What became of the windows. Times are on the clock of the main recording.
pub struct Tally {
    pub ledger: Ledger,
    /// The kept windows that have eye data, and those that have sound.
    pub with_eye_s: Vec<Range<f64>>,
    pub with_sound_s: Vec<Range<f64>>,
    /// Windows that were cut, those of them that were kept, and those in a bad stretch.
    cut: usize,
    kept: usize,
    bad: usize,
}

impl<'a> Rows<'a> {
    pub fn new(
        main: &Found,
        spacing: Spacing,
        ledger: Ledger,
        extras: Extras<'a>,
        emit: Emit<'a>,
    ) -> Self {
        let template = WindowRow {
            recording_id: main.id.clone(),
            subject: main.subject.clone(),
            session: main.session.clone(),
            duration_s: spacing.length_s,
            eye_channels: extras.track.map(|_| CHANNELS.map(str::to_owned).into()),
            eye_rate_hz: extras.track.map(|track| track.rate_hz),
            ..WindowRow::default()
        };
        Self {
            template,
            extras,
            emit,
            rows: Vec::new(),
            eeg: Vec::new(),
            eye: Vec::new(),
            audio: Vec::new(),
            stride_s: spacing.stride_s,
            uncut: None,
            tally: Tally {
                ledger,
                with_eye_s: Vec::new(),
                with_sound_s: Vec::new(),
                cut: 0,
                kept: 0,
                bad: 0,
            },
        }
    }

    /// Describes the EEG of the windows that follow.
    pub fn set_eeg_layout(&mut self, channels: Names, rate_hz: f64) {
        self.template.eeg_channels = Some(channels);
        self.template.eeg_rate_hz = Some(rate_hz);
    }

    /// At the start of a batch, makes room for as many of the coming `windows` as it will take.
    pub fn reserve_eeg(&mut self, windows: usize, window_values: usize) {
        if self.eeg.is_empty() {
            let full_batch = BATCH_VALUES.next_multiple_of(window_values);
            self.eeg.reserve_exact((windows * window_values).min(full_batch));
        }
    }

    /// Counts a window as cut, and returns its time in the recording.
    fn enter(&mut self, start_s: f64, status: Status) -> Range<f64> {
        // On its own clock, speech may have had another speaker's turns cut out.
        let is_speech = self.template.eeg_channels.is_none() && self.extras.track.is_none();
        let speech = self.extras.speech.filter(|_| is_speech);
        let recorded_s = |time_s: f64| speech.map_or(time_s, |speech| speech.recorded_at(time_s));
        // An end is the last moment of one turn, and not the first of the next.
        let span_s = |from_s: f64, to_s: f64| recorded_s(from_s)..recorded_s(to_s - 1e-7) + 1e-7;

        let end_s = start_s + self.template.duration_s;
        let tally = &mut self.tally;
        tally.ledger.enter(status, span_s(start_s, end_s));
        if self.stride_s > self.template.duration_s {
            tally.ledger.enter(Status::Stride, span_s(end_s, start_s + self.stride_s));
        }

        tally.cut += 1;
        tally.kept += usize::from(status == Status::Window);
        tally.bad += usize::from(status == Status::MarkedBad);
        span_s(start_s, end_s)
    }

    /// Passes over a window that overlaps a bad stretch.
    pub fn skip_bad(&mut self, start_s: f64) {
        self.enter(start_s, Status::MarkedBad);
    }

    /// Adds a window of EEG, `size` samples of each channel, unless a step on it rejects it.
    pub fn push_eeg<'s>(
        &mut self,
        start_s: f64,
        place: Place,
        channels: impl Iterator<Item = &'s [f32]>,
        size: usize,
        steps: &[EegStep],
    ) -> Result<()> {
        let rate_hz = self.template.eeg_rate_hz.expect("the layout is set before any window");
        let before = self.eeg.len();
        for samples in channels {
            self.eeg.extend_from_slice(samples);
        }

        for step in steps.iter().filter(|step| step.is_per_window()) {
            let mut channels = self.eeg[before..].chunks_mut(size);
            if !channels.all(|samples| step.on_window(samples, rate_hz)) {
                self.eeg.truncate(before);
                self.enter(start_s, Status::Rejected);
                return Ok(());
            }
        }
        self.push(start_s, place)
    }

    /// Adds a window. Its EEG, if it has any, is in place already.
    pub fn push(&mut self, start_s: f64, place: Place) -> Result<()> {
        let mut row = WindowRow {
            window_index: self.tally.cut as i32,
            start_s,
            task: place.block.task.clone(),
            event: place.trial.map(|trial| trial.event.clone()),
            event_onset_s: place.trial.map(|trial| trial.onset_s),
            ..self.template.clone()
        };
        let has_eeg = row.eeg_channels.is_some();

        if let Some(track) = self.extras.track {
            let window = track.window(start_s, row.duration_s);
            row.eye_valid = Some(window.valid_share);
            match window.values {
                Some(values) => self.eye.extend(values),
                None if has_eeg => {
                    row.eye_channels = None;
                    row.eye_rate_hz = None;
                }
                None => {
                    self.enter(start_s, Status::LostGaze);
                    return Ok(());
                }
            }
        }

        if let Some(speech) = self.extras.speech {
            let spoken_s = start_s + self.extras.speech_offset_s;
            if let Some(sound) = speech.sound(spoken_s, row.duration_s) {
                self.audio.extend(sound);
                row.audio_rate_hz = speech.rate_hz;
            }
            row.text = speech.text(spoken_s, row.duration_s);
        }

        let span_s = self.enter(start_s, Status::Window);
        row.start_s = span_s.start;
        self.tally.with_eye_s.extend(row.eye_rate_hz.map(|_| span_s.clone()));
        self.tally.with_sound_s.extend(row.audio_rate_hz.map(|_| span_s));

        self.rows.push(row);
        if self.eeg.len() + self.eye.len() + self.audio.len() >= BATCH_VALUES {
            self.flush()?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        if self.rows.is_empty() {
            return Ok(());
        }

        let signals = [take(&mut self.eeg), take(&mut self.eye), take(&mut self.audio)];
        let batch = WindowRow::with_signals(&take(&mut self.rows), signals, self.uncut.is_some())?;
        (self.emit)(batch)
    }

    /// Emits the last rows. Fails if no window was kept, and adds findings if only some were.
    pub fn finish(mut self, findings: &mut Vec<Finding>) -> Result<Tally> {
        self.flush()?;

        let Tally { cut, kept, bad, .. } = self.tally;
        if let Some(finding) = self.uncut.as_ref().and_then(Uncut::finding) {
            if cut == 0 {
                return Err(Error::input("event_at_edge", finding.message));
            }
            findings.push(finding);
        }
        if cut == 0 {
            let message = format!("no window of {}s fits in it", self.template.duration_s);
            return Err(Error::input("too_short", message));
        }
        if bad == cut {
            let message = format!("all its {cut} windows overlap events that mark them as bad");
            return Err(Error::input("marked_bad", message));
        }
        if kept == 0 {
            let message = format!("all its {cut} windows are rejected");
            return Err(Error::input("all_rejected", message));
        }

        if bad > 0 {
            let message =
                format!("{bad} of its {cut} windows overlap events that mark them as bad");
            findings.push(Finding::new(Severity::Info, "marked_bad", message));
        }
        if kept + bad < cut {
            let message = format!("{} of its {cut} windows are rejected", cut - kept - bad);
            findings.push(Finding::new(Severity::Info, "rejected_windows", message));
        }
        Ok(self.tally)
    }
}
