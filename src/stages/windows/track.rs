//! An eye recording after its steps, which can be read at any time on the windows' clock.

use super::steps::EyeStep;
use crate::base::error::Result;
use crate::dsp::clock::Fit;
use crate::dsp::gaps::{bridge, interpolate};
use crate::dsp::stats::Moments;
use crate::recording::eye::{CHANNELS, Screen};
use crate::recording::{Finding, Recording};

/// Positions in [`CHANNELS`].
const PUPILS: [usize; 2] = [0, 1];
const GAZE: [usize; 2] = [2, 3];

/// A stretch of eye data without gaps in its clock.
struct Segment {
    start_s: f64,
    channels: Vec<Vec<f32>>,
    /// For each sample 1 if an eye was seen, else NaN. `fill` leaves it as it is.
    seen: Vec<f32>,
}

pub struct Track {
    segments: Vec<Segment>,
    /// The rate of the segments.
    native_hz: f64,
    /// The rate of the windows.
    pub rate_hz: f64,
    min_valid: f32,
    /// From the windows' clock to the tracker's.
    clock: Fit,
}

/// The eye data of one window.
pub struct EyeWindow {
    pub valid_share: f32,
    /// The channels end to end, if enough samples are valid.
    pub values: Option<Vec<f32>>,
}

impl Track {
    /// Reads all of `recording` into memory, with gaze in degrees.
    pub fn new(
        recording: &Recording,
        steps: &[EyeStep],
        screen: Screen,
        clock: Fit,
        findings: &mut Vec<Finding>,
    ) -> Result<Self> {
        let native_hz = recording.channels[0].rate_hz;
        let gaze_unit = &recording.channels[GAZE[0]].unit;
        let screen = screen.or(recording.screen);
        if !screen.is_known(gaze_unit) {
            let message = "gaze is turned into degrees for a default screen; state yours in the \
                           source's `screen`";
            findings.push(Finding::warning("assumed_screen", message));
        }

        let all: Vec<usize> = (0..CHANNELS.len()).collect();
        let mut segments = Vec::new();
        for (index, segment) in recording.segments.iter().enumerate() {
            let mut channels =
                recording.samples.read(index, &all, 0..segment.samples(native_hz))?;
            for (axis, channel) in GAZE.into_iter().enumerate() {
                screen.to_degrees(gaze_unit, axis, &mut channels[channel]);
            }

            let is_lost = |at: usize| channels.iter().all(|channel| channel[at].is_nan());
            let seen = (0..channels[0].len()).map(|at| if is_lost(at) { f32::NAN } else { 1.0 });
            let seen = seen.collect();
            segments.push(Segment { start_s: segment.start_s, channels, seen });
        }

        let rate_hz = native_hz.round();
        let mut track = Self { segments, native_hz, rate_hz, min_valid: 0.0, clock };
        for step in steps {
            match *step {
                EyeStep::Resample(rate_hz) => track.rate_hz = rate_hz,
                EyeStep::MinValid(share) => track.min_valid = share,
                EyeStep::Fill(longest) => track.fill(longest.0),
                EyeStep::Normalize(_) => track.normalise_pupils(),
            }
        }
        Ok(track)
    }

    fn fill(&mut self, longest_s: f64) {
        let longest = (longest_s * self.native_hz).round() as usize;
        for samples in self.segments.iter_mut().flat_map(|segment| &mut segment.channels) {
            bridge(samples, longest);
        }
    }

    fn normalise_pupils(&mut self) {
        for pupil in PUPILS {
            let mut moments = Moments::default();
            for segment in &self.segments {
                moments.add(&segment.channels[pupil]);
            }
            for segment in &mut self.segments {
                moments.standardise(&mut segment.channels[pupil]);
            }
        }
    }

    /// The segment that a time on the windows' clock falls in or follows, and its position there in
    /// samples.
    fn locate(&self, time_s: f64) -> (&Segment, f64) {
        let time_s = self.clock.map(time_s);
        let latest_start_s = time_s + 0.5 / self.native_hz;
        let begun = self.segments.partition_point(|segment| segment.start_s <= latest_start_s);
        let segment = &self.segments[begun.saturating_sub(1)];

        // A time that is on a sample but for rounding gets that sample's exact value.
        let position = (time_s - segment.start_s) * self.native_hz;
        let nearest = position.round();
        (segment, if (position - nearest).abs() < 1e-6 { nearest } else { position })
    }

    /// Whether the tracker saw no eye at this time, if it was recording.
    pub fn is_lost_at(&self, time_s: f64) -> Option<bool> {
        let (segment, position) = self.locate(time_s);
        let seen = segment.seen.get(position.round() as usize)?;
        (position >= 0.0).then_some(seen.is_nan())
    }

    pub fn window(&self, start_s: f64, length_s: f64) -> EyeWindow {
        let count = (length_s * self.rate_hz).round() as usize;
        let places: Vec<(&Segment, f64)> =
            (0..count).map(|at| self.locate(start_s + at as f64 / self.rate_hz)).collect();

        let valid = places.iter().filter(|(segment, at)| interpolate(&segment.seen, *at) == 1.0);
        let valid_share = valid.count() as f32 / count as f32;
        let enough = valid_share > 0.0 && valid_share >= self.min_valid;

        let channel = |channel: usize| {
            places.iter().map(move |(segment, at)| interpolate(&segment.channels[channel], *at))
        };
        let values = enough.then(|| (0..CHANNELS.len()).flat_map(channel).collect());
        EyeWindow { valid_share, values }
    }
}
