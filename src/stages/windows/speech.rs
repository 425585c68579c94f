//! Sound and words on their way into windows: one channel of sound, and a time for each word.
//!
//! In an interview, only the person's own turns count.

use std::ops::Range;

use super::designs::Designs;
use super::ledger::{Ledger, Status};
use super::steps::AudioStep;
use crate::base::error::{Error, Result};
use crate::base::matrix::add_to;
use crate::dsp::resample::Resampler;
use crate::features::speech::active_level_db;
use crate::formats::transcript::{OTHER_SPEAKERS, UNTIMED};
use crate::recording::{BLOCK_SAMPLES, Event, Finding, Recording, Segment, pieces, words};

/// A file with this share of its samples at full scale is called clipped.
const CLIPPED_SHARE: f64 = 1e-3;

/// A transcript's turns.
#[derive(Default)]
pub struct Turns {
    pub events: Vec<Event>,
    /// Whether their times are real.
    pub timed: bool,
    /// Whether someone else speaks between them.
    pub interview: bool,
}

impl From<Recording> for Turns {
    fn from(transcript: Recording) -> Self {
        let interview = transcript.findings.iter().any(|finding| finding.code == OTHER_SPEAKERS);
        Self { timed: transcript.format != UNTIMED, interview, events: transcript.events }
    }
}

impl Turns {
    /// When the last turn ends.
    fn end_s(&self) -> f64 {
        self.events.iter().map(|turn| turn.onset_s + turn.duration_s).fold(0.0, f64::max)
    }
}

/// What becomes of the time between the person's turns in an interview.
#[derive(Clone, Copy, PartialEq)]
pub enum OtherSpeakers {
    /// The turns keep their times.
    Silenced,
    /// The turns are put end to end.
    CutOut,
}

/// One person's sound and words, either of which may be absent.
pub struct Speech {
    pub rate_hz: Option<f64>,
    samples: Vec<f32>,
    /// Each word and its time, in order.
    words: Option<Vec<(f64, String)>>,
    /// The stretches of the recording that lie end to end here, in seconds.
    kept: Vec<Range<f64>>,
    /// How long the recording is.
    recorded_s: f64,
    /// Of an interview: when the person speaks.
    own_turns: Option<Vec<Range<f64>>>,
}

/// The mean of the channels that are used, in which a missing sample counts as silence.
fn mono(audio: &Recording, findings: &mut Vec<Finding>) -> Result<Vec<f32>> {
    let channels: Vec<usize> =
        (0..audio.channels.len()).filter(|&at| audio.channels[at].primary).collect();
    let length = audio.segments[0].samples(audio.channels[0].rate_hz);
    let is_clipped = |sample: &&f32| (0.999..=1.0).contains(&sample.abs());

    let mut mean = vec![0.0; length];
    let mut clipped = 0;
    for range in pieces(length, BLOCK_SAMPLES / channels.len()) {
        for mut samples in audio.samples.read(0, &channels, range.clone())? {
            clipped += samples.iter().filter(is_clipped).count();
            for sample in &mut samples {
                *sample = if sample.is_nan() { 0.0 } else { *sample / channels.len() as f32 };
            }
            add_to(&mut mean[range.clone()], &samples);
        }
    }

    let share = clipped as f64 / (length * channels.len()) as f64;
    if share > CLIPPED_SHARE {
        let message = format!("{:.1} % of its samples are at full scale", 100.0 * share);
        findings.push(Finding::warning("clipped", message));
    }
    Ok(mean)
}

/// The turns' spans up to `end_s`, joined where they touch.
fn spans(turns: &[Event], end_s: f64) -> Vec<Range<f64>> {
    let mut spans: Vec<Range<f64>> = Vec::new();
    for turn in turns {
        let span = turn.onset_s.min(end_s)..(turn.onset_s + turn.duration_s).min(end_s);
        match spans.last_mut() {
            Some(last) if span.start <= last.end => last.end = last.end.max(span.end),
            _ => spans.push(span),
        }
    }
    spans
}

fn resampled(whole: &[f32], resampler: &Resampler) -> Vec<f32> {
    let mut samples = Vec::new();
    for range in pieces(resampler.output_length(whole.len()), BLOCK_SAMPLES) {
        samples.extend(resampler.apply(&whole[resampler.needs(&range, whole.len())], &range));
    }
    samples
}

impl Speech {
    pub fn new(
        audio: Option<&Recording>,
        turns: Option<Turns>,
        others: OtherSpeakers,
        findings: &mut Vec<Finding>,
    ) -> Result<Self> {
        let spoken_s = turns.as_ref().map_or(0.0, Turns::end_s);
        let end_s = audio.map_or(spoken_s, Recording::duration_s);
        let rate_hz = audio.map(|audio| audio.channels[0].rate_hz);
        let samples = match audio {
            Some(audio) => mono(audio, findings)?,
            None => Vec::new(),
        };
        let mut speech = Self {
            rate_hz,
            samples,
            words: None,
            kept: vec![0.0..end_s],
            recorded_s: end_s,
            own_turns: None,
        };
        let Some(turns) = turns else { return Ok(speech) };

        if turns.timed && spoken_s > end_s + 1.0 {
            let message =
                format!("its transcript goes on to {spoken_s:.1} s, and it ends at {end_s:.1} s");
            findings.push(Finding::warning("transcript_too_long", message));
        }
        if turns.interview {
            speech.keep_only(spans(&turns.events, end_s), others);
        }

        // Turns without real times are stretched over the whole recording.
        let stretch = if turns.timed { 1.0 } else { end_s / spoken_s };
        speech.words = Some(speech.timed_words(&turns.events, stretch));
        Ok(speech)
    }

    /// Removes the sound outside the person's `own` spans.
    fn keep_only(&mut self, own: Vec<Range<f64>>, others: OtherSpeakers) {
        self.own_turns = Some(own.clone());
        let whole = std::mem::take(&mut self.samples);
        for span in &own {
            let start = self.sample_at(span.start).min(whole.len());
            let end = self.sample_at(span.end).min(whole.len());
            if others == OtherSpeakers::Silenced {
                self.samples.resize(start, 0.0);
            }
            self.samples.extend(&whole[start..end]);
        }

        match others {
            OtherSpeakers::Silenced => self.samples.resize(whole.len(), 0.0),
            OtherSpeakers::CutOut => self.kept = own,
        }
    }

    /// Spreads each turn's words evenly over it.
    fn timed_words(&self, turns: &[Event], stretch: f64) -> Vec<(f64, String)> {
        let mut timed = Vec::new();
        for turn in turns {
            let own: Vec<&str> = words::split(&turn.description).collect();
            let start_s = self.kept_before(turn.onset_s * stretch);
            let duration_s = turn.duration_s * stretch;
            for (at, &word) in own.iter().enumerate() {
                let time_s = start_s + duration_s * (at as f64 + 0.5) / own.len() as f64;
                timed.push((time_s, word.to_owned()));
            }
        }

        timed.sort_by(|a, b| a.0.total_cmp(&b.0));
        timed
    }

    fn sample_at(&self, time_s: f64) -> usize {
        (time_s * self.rate_hz.unwrap_or(0.0)).round() as usize
    }

    /// How much of the recording before this time is kept.
    fn kept_before(&self, time_s: f64) -> f64 {
        self.kept
            .iter()
            .take_while(|span| span.start < time_s)
            .map(|span| span.end.min(time_s) - span.start)
            .sum()
    }

    pub fn duration_s(&self) -> f64 {
        self.kept_before(f64::INFINITY)
    }

    /// The time in the recording of a time here, or the recording's end for a later one.
    pub fn recorded_at(&self, mut time_s: f64) -> f64 {
        for span in &self.kept {
            if time_s < span.end - span.start {
                return span.start + time_s;
            }
            time_s -= span.end - span.start;
        }
        self.recorded_s
    }

    /// An account of the recording's time, in which that of other speakers is entered.
    pub fn ledger(&self) -> Ledger {
        let whole = Segment { start_s: 0.0, duration_s: self.recorded_s };
        let mut ledger = Ledger::new(&[whole], self.rate_hz.unwrap_or(1e3));
        if let Some(turns) = &self.own_turns {
            ledger.enter_outside(Status::OutsideTurns, turns.clone());
        }
        ledger
    }

    /// The speech after some steps on its sound.
    pub fn after(mut self, steps: &[AudioStep], designs: &Designs) -> Result<Self> {
        for step in steps {
            let Some(rate_hz) = self.rate_hz.filter(|_| !self.samples.is_empty()) else { break };
            match *step {
                AudioStep::Resample(to_hz) => {
                    if let Some(resampler) = designs.resampler(rate_hz, to_hz)? {
                        self.samples = resampled(&self.samples, &resampler);
                    }
                    self.rate_hz = Some(to_hz);
                }
                AudioStep::Loudness(level_db) => self.set_loudness(level_db, rate_hz)?,
            }
        }
        Ok(self)
    }

    fn set_loudness(&mut self, level_db: f32, rate_hz: f64) -> Result<()> {
        let gain_db = level_db - active_level_db(&self.samples, rate_hz);
        let gain = 10_f32.powf(gain_db / 20.0);
        if !gain.is_finite() {
            return Err(Error::input("no_signal", "it is silent where the person speaks"));
        }

        for sample in &mut self.samples {
            *sample *= gain;
        }
        Ok(())
    }

    /// The sound of a window, if all of it is there.
    pub fn sound(&self, start_s: f64, duration_s: f64) -> Option<&[f32]> {
        let start = self.sample_at(start_s);
        let samples = self.samples.get(start..start + self.sample_at(duration_s))?;
        (start_s >= -1e-9 && !samples.is_empty()).then_some(samples)
    }

    /// The words of a window, if there is a transcript.
    pub fn text(&self, start_s: f64, duration_s: f64) -> Option<String> {
        let words = self.words.as_ref()?;
        let count_before = |edge_s: f64| words.partition_point(|(time_s, _)| *time_s < edge_s);
        let inside = &words[count_before(start_s)..count_before(start_s + duration_s)];
        Some(words::join(inside.iter().map(|(_, word)| word.as_str())))
    }
}
