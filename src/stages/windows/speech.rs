//! Sound and words on their way into windows.

use std::ops::Range;

use super::chain::Designs;
use super::steps::AudioStep;
use crate::base::error::{Error, Result};
use crate::base::matrix::add_to;
use crate::features::speech::active_level_db;
use crate::formats::transcript::{OTHER_SPEAKERS, UNTIMED};
use crate::recording::{BLOCK_SAMPLES, Event, Finding, Recording, pieces, words};

/// A file with this share of its samples at full scale is called clipped.
const CLIPPED_SHARE: f64 = 1e-3;

/// A transcript's turns.
#[derive(Default)]
pub struct Turns {
    pub events: Vec<Event>,
    /// Whether their times are real, and whether someone else speaks between them.
    pub timed: bool,
    pub interview: bool,
}

impl From<Recording> for Turns {
    fn from(transcript: Recording) -> Self {
        let interview = transcript.findings.iter().any(|finding| finding.code == OTHER_SPEAKERS);
        Self { timed: transcript.format != UNTIMED, interview, events: transcript.events }
    }
}

/// One person's sound and words, either of which may be absent.
pub struct Speech {
    pub rate_hz: Option<f64>,
    samples: Vec<f32>,
    /// Each word and its time, in order.
    words: Option<Vec<(f64, String)>>,
    /// The stretches of the recording that lie end to end here, in seconds.
    kept: Vec<Range<f64>>,
}

fn mono(audio: &Recording, findings: &mut Vec<Finding>) -> Result<Vec<f32>> {
    let (channels, length) = (
        Vec::from_iter(0..audio.channels.len()),
        audio.segments[0].samples(audio.channels[0].rate_hz),
    );
    let (mut mean, mut clipped) = (vec![0.0; length], 0);
    for range in pieces(length, BLOCK_SAMPLES / channels.len()) {
        for mut samples in audio.samples.read(0, &channels, range.clone())? {
            clipped +=
                samples.iter().filter(|sample| (0.999..=1.0).contains(&sample.abs())).count();
            samples.iter_mut().for_each(|sample| {
                *sample = if sample.is_nan() { 0.0 } else { *sample / channels.len() as f32 }
            });
            add_to(&mut mean[range.clone()], &samples);
        }
    }
    let share = clipped as f64 / (length * channels.len()) as f64;
    findings.extend((share > CLIPPED_SHARE).then(|| {
        Finding::warning(
            "clipped",
            format!("{:.1} % of its samples are at full scale", 100.0 * share),
        )
    }));
    Ok(mean)
}

/// The turns' spans, joined where they touch.
fn spans(events: &[Event], end_s: f64) -> Vec<Range<f64>> {
    let mut spans: Vec<Range<f64>> = Vec::new();
    for span in events
        .iter()
        .map(|turn| turn.onset_s.min(end_s)..(turn.onset_s + turn.duration_s).min(end_s))
    {
        match spans.last_mut().filter(|last| span.start <= last.end) {
            Some(last) => last.end = last.end.max(span.end),
            None => spans.push(span),
        }
    }
    spans
}

impl Speech {
    /// In an interview, only the person's own turns count. They are put end to end, or with `in_place` the rest is silenced.
    pub fn new(
        audio: Option<&Recording>,
        turns: Option<Turns>,
        in_place: bool,
        findings: &mut Vec<Finding>,
    ) -> Result<Self> {
        let spoken_s = turns
            .iter()
            .flat_map(|turns| &turns.events)
            .fold(0.0, |end, turn| f64::max(end, turn.onset_s + turn.duration_s));
        let (end_s, rate_hz) = (
            audio.map_or(spoken_s, Recording::duration_s),
            audio.map(|audio| audio.channels[0].rate_hz),
        );
        let mut speech = Self {
            rate_hz,
            samples: audio.map(|audio| mono(audio, findings)).transpose()?.unwrap_or_default(),
            words: None,
            kept: vec![0.0..end_s],
        };
        let Some(turns) = turns else { return Ok(speech) };
        if turns.timed && spoken_s > end_s + 1.0 {
            findings.push(Finding::warning(
                "transcript_too_long",
                format!("its transcript goes on to {spoken_s:.1} s, and it ends at {end_s:.1} s"),
            ));
        }
        if turns.interview {
            let (own, whole) = (spans(&turns.events, end_s), std::mem::take(&mut speech.samples));
            for span in &own {
                let [start, end] =
                    [span.start, span.end].map(|time_s| speech.sample_at(time_s).min(whole.len()));
                speech.samples.resize(if in_place { start } else { speech.samples.len() }, 0.0);
                speech.samples.extend(&whole[start..end]);
            }
            if in_place { speech.samples.resize(whole.len(), 0.0) } else { speech.kept = own }
        }
        // A turn's words are spread evenly over it.
        let (stretch, mut timed) = (if turns.timed { 1.0 } else { end_s / spoken_s }, Vec::new());
        for turn in &turns.events {
            let (own, start_s): (Vec<&str>, _) = (
                words::split(&turn.description).collect(),
                speech.kept_before(turn.onset_s * stretch),
            );
            let time_s = |at: usize| {
                start_s + turn.duration_s * stretch * (at as f64 + 0.5) / own.len() as f64
            };
            timed.extend(own.iter().enumerate().map(|(at, &word)| (time_s(at), word.to_owned())));
        }
        timed.sort_by(|a, b| a.0.total_cmp(&b.0));
        Ok(Self { words: Some(timed), ..speech })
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

    /// The time in the recording of a time here.
    pub fn recorded_at(&self, mut time_s: f64) -> f64 {
        for span in &self.kept {
            if time_s < span.end - span.start {
                return span.start + time_s;
            }
            time_s -= span.end - span.start;
        }
        time_s
    }

    pub fn take(mut self, steps: &[AudioStep], designs: &Designs) -> Result<Self> {
        for step in steps {
            let Some(rate_hz) = self.rate_hz.filter(|_| !self.samples.is_empty()) else { break };
            match *step {
                AudioStep::Resample(to_hz) => {
                    if let Some(resampler) = designs.resampler(rate_hz, to_hz)? {
                        let (length, whole) =
                            (self.samples.len(), std::mem::take(&mut self.samples));
                        for range in pieces(resampler.output_length(length), BLOCK_SAMPLES) {
                            self.samples.extend(
                                resampler.apply(&whole[resampler.needs(&range, length)], &range),
                            );
                        }
                    }
                    self.rate_hz = Some(to_hz);
                }
                AudioStep::Loudness(level_db) => {
                    let gain =
                        10_f32.powf((level_db - active_level_db(&self.samples, rate_hz)) / 20.0);
                    if !gain.is_finite() {
                        return Err(Error::input(
                            "no_signal",
                            "it is silent where the person speaks",
                        ));
                    }
                    self.samples.iter_mut().for_each(|sample| *sample *= gain);
                }
            }
        }
        Ok(self)
    }

    /// The sound of a window, if all of it is there.
    pub fn sound(&self, start_s: f64, duration_s: f64) -> Option<&[f32]> {
        let start = self.sample_at(start_s);
        self.samples
            .get(start..start + self.sample_at(duration_s))
            .filter(|samples| start_s >= -1e-9 && !samples.is_empty())
    }

    pub fn text(&self, start_s: f64, duration_s: f64) -> Option<String> {
        let words = self.words.as_ref()?;
        let [first, end] = [start_s, start_s + duration_s]
            .map(|edge| words.partition_point(|(time_s, _)| *time_s < edge));
        Some(words::join(words[first..end].iter().map(|(_, word)| word.as_str())))
    }
}
