//! What the eye readers share: time-stamped samples, put on an even grid with gaps as NaN.

use std::collections::HashSet;

use super::stamps::{self, Clock};
use crate::base::error::{Error, Result};
use crate::dsp::stats::{median, quantile};
use crate::recording::eye::{CHANNELS, GazeUnit, Screen};
use crate::recording::{Channel, Event, Finding, Modality, Recording, Segment};

/// Eleven hours at 2 kHz.
const MAX_SAMPLES: f64 = 8e7;
/// A longer pause between samples starts a new segment.
const MAX_GAP_S: f64 = 2.0;
/// In any unit, larger values are codes such as 9999, -32768 or 1e8.
const MAX_GAZE: f64 = 9999.0;
const MAX_PUPIL: f64 = 1e7;
/// One of these in every column is no pupil either.
const FILLERS: [f64; 5] = [999.0, 9999.0, 32767.0, 65535.0, 99999.0];
/// No eye keeps exactly still for this long, and this many samples.
const STILL_S: f64 = 0.05;
const STILL_SAMPLES: usize = 5;

/// What the tracker saw of one eye.
#[derive(Clone, Copy)]
pub struct Eye {
    pub pupil: f64,
    pub gaze: [f64; 2],
}

impl Eye {
    pub const LOST: Self = Self { pupil: f64::NAN, gaze: [f64::NAN; 2] };

    /// Without the numbers that trackers write for what they have lost: a pupil of 0, -1 or 1e8,
    /// and gaze at (-1, -1), at (0, 0), far off any screen, or alike in both axes without a pupil.
    pub fn cleaned(self, zero: Zero) -> Self {
        let [x, y] = self.gaze;
        if x == y && x == self.pupil && FILLERS.contains(&x) {
            return Self::LOST;
        }

        let is_code = x == y
            && (x == -1.0 || x == -999.0 || self.pupil <= 0.0 || x == 0.0 && zero == Zero::Corner);
        let is_seen = x.abs() < MAX_GAZE && y.abs() < MAX_GAZE && !is_code;
        Self {
            pupil: if self.pupil > 0.0 && self.pupil < MAX_PUPIL { self.pupil } else { f64::NAN },
            gaze: if is_seen { self.gaze } else { Self::LOST.gaze },
        }
    }

    /// Both eyes of a tracker that gives one gaze. It is lost only if no pupil was seen.
    pub fn sharing(gaze: [f64; 2], pupils: [f64; 2]) -> [Self; 2] {
        // `max` passes over the NaN of an eye that is not recorded.
        let best = Self { pupil: pupils[0].max(pupils[1]), gaze }.cleaned(Zero::Centre);
        pupils.map(|pupil| Self { pupil: Self { pupil, gaze }.cleaned(Zero::Centre).pupil, ..best })
    }
}

/// Where on the screen a gaze of (0, 0) is. No one looks exactly at a corner.
#[derive(Clone, Copy, PartialEq)]
pub enum Zero {
    Corner,
    Centre,
}

impl From<GazeUnit> for Zero {
    fn from(unit: GazeUnit) -> Self {
        if unit == GazeUnit::Deg { Self::Centre } else { Self::Corner }
    }
}

#[derive(Clone)]
pub struct Sample {
    pub time_s: f64,
    /// In the order of [`CHANNELS`].
    values: [f32; 4],
}

impl Sample {
    fn has_pupil(&self) -> bool {
        self.values[..2].iter().any(|pupil| !pupil.is_nan())
    }

    /// The bits of its gaze, if it has some and no pupil.
    fn blind_gaze(&self) -> Option<[u32; 2]> {
        let [.., x, y] = self.values;
        (!self.has_pupil() && !x.is_nan()).then_some([x.to_bits(), y.to_bits()])
    }

    /// Gaze is the mean of the eyes that were seen.
    pub fn new(time_s: f64, eyes: [Eye; 2], zero: Zero) -> Self {
        let [left, right] = eyes.map(|eye| eye.cleaned(zero));
        let gaze = |axis: usize| match (left.gaze[axis], right.gaze[axis]) {
            (one, other) | (other, one) if other.is_nan() => one,
            (left, right) => (left + right) / 2.0,
        };
        Self {
            time_s,
            values: [left.pupil, right.pupil, gaze(0), gaze(1)].map(super::binary::finite),
        }
    }
}

/// The mean step between sorted times, without the steps across lost samples.
pub fn usual_step(times: impl Iterator<Item = f64> + Clone) -> f64 {
    let steps = times.clone().zip(times.skip(1)).map(|(before, after)| after - before);
    let limit = 1.6 * median(steps.clone().filter(|&step| step > 0.0));

    let mut total = 0.0;
    let mut count = 0.0;
    for step in steps.filter(|&step| step <= limit) {
        total += step;
        count += 1.0;
    }
    total / count
}

/// Gives sorted samples that were stamped late, or a packet at a time, the times that they were
/// taken at. No sample moves if the stamps are even.
pub fn restamp(samples: &mut [Sample], findings: &mut Vec<Finding>) {
    let mut times: Vec<f64> = samples.iter().map(|sample| sample.time_s).collect();
    let Some(clock) = Clock::measure(&times, None) else { return };
    if clock.in_packets {
        clock.even_out(&mut times);
        let message = "its time stamps come in packets; the samples are spaced evenly";
        findings.push(Finding::warning("uneven_stamps", message));
    } else {
        stamps::catch_up(&mut times, clock.step);
    }

    for (sample, time) in samples.iter_mut().zip(times) {
        sample.time_s = time;
    }
    samples.sort_by(|a, b| a.time_s.total_cmp(&b.time_s));
}

/// What an eye reader has found, before its samples are on a grid.
pub struct Track {
    pub format: &'static str,
    pub rate_hz: f64,
    pub pupil_unit: &'static str,
    pub gaze_unit: GazeUnit,
    /// The samples of each segment, in order of time.
    pub blocks: Vec<Vec<Sample>>,
    /// On the samples' clock.
    pub events: Vec<Event>,
    pub findings: Vec<Finding>,
    /// The time of day at which that clock read zero.
    pub clock_zero: Option<chrono::NaiveTime>,
    pub screen: Screen,
}

impl Track {
    /// Sorted samples, divided at their pauses.
    pub fn blocks(samples: Vec<Sample>) -> Vec<Vec<Sample>> {
        samples.chunk_by(|a, b| b.time_s - a.time_s <= MAX_GAP_S).map(<[_]>::to_vec).collect()
    }

    /// Refuses a grid that would be too large. No block is empty.
    fn check_span(&self) -> Result<()> {
        let rate_hz = self.rate_hz;
        let span_s: f64 =
            self.blocks.iter().map(|block| block[block.len() - 1].time_s - block[0].time_s).sum();
        if span_s * rate_hz > MAX_SAMPLES {
            let message = format!(
                "the time stamps span {span_s:.0} s at {rate_hz} Hz, \
                 more than {MAX_SAMPLES} samples"
            );
            return Err(Error::input("too_large", message));
        }

        // A stray stamp would have a small file fill a gigabyte with missing samples.
        let held: usize = self.blocks.iter().map(Vec::len).sum();
        if span_s * rate_hz > 1e6 + 100.0 * held as f64 {
            let message = format!(
                "its {held} samples span {span_s:.0} s at {rate_hz} Hz; is a time stamp wrong?"
            );
            return Err(Error::input("corrupt", message));
        }
        Ok(())
    }

    /// Puts the blocks in order of time, and refuses those that share some. None is empty.
    fn order_blocks(&mut self) -> Result<()> {
        self.blocks.sort_by(|a, b| a[0].time_s.total_cmp(&b[0].time_s));
        let overlap = |[earlier, later]: &[Vec<Sample>; 2]| {
            later[0].time_s < earlier[earlier.len() - 1].time_s
        };
        if self.blocks.array_windows().any(overlap) {
            let message = "its time goes back, as if it held several recordings or a time stamp \
                           were wrong; give each recording a file";
            return Err(Error::input("several_recordings", message));
        }
        Ok(())
    }

    /// Where pupils are recorded, a position at which gaze stands still without one is no gaze. The
    /// tracker holds the last that it saw, or a program has scaled or flipped its code for none.
    fn drop_blind_gaze(&mut self) {
        if !self.blocks.iter().flatten().any(Sample::has_pupil) {
            return;
        }

        let shortest = ((STILL_S * self.rate_hz) as usize).max(STILL_SAMPLES);
        let is_same = |a: &Sample, b: &Sample| a.blind_gaze() == b.blind_gaze();
        let runs = self.blocks.iter().flat_map(|block| block.chunk_by(is_same));
        let still: HashSet<[u32; 2]> = runs
            .filter(|run| run.len() >= shortest)
            .filter_map(|run| run[0].blind_gaze())
            .collect();

        for sample in self.blocks.iter_mut().flatten() {
            if sample.blind_gaze().is_some_and(|gaze| still.contains(&gaze)) {
                sample.values = [f32::NAN; 4];
            }
        }
    }

    /// Warns if most positions would be far off the screen in their unit, or all in its corner.
    fn check_gaze_unit(&mut self) {
        let xs = || self.blocks.iter().flatten().map(|sample| f64::from(sample.values[2].abs()));
        let is_odd = match self.gaze_unit {
            GazeUnit::Px | GazeUnit::Mm => quantile(xs(), 0.9) < 1.5,
            GazeUnit::Norm => median(xs()) > 3.0,
            GazeUnit::Deg => median(xs()) > 90.0,
        };
        if is_odd {
            let message = format!(
                "its gaze is read in `{}`, which a typical x of {:.2} does not fit",
                self.gaze_unit.name(),
                median(xs())
            );
            self.findings.push(Finding::warning("implausible_gaze", message));
        }
    }

    pub fn into_recording(mut self) -> Result<Recording> {
        self.blocks.retain(|block| !block.is_empty());
        self.order_blocks()?;
        let Some(first_s) = self.blocks.first().map(|block| block[0].time_s) else {
            return Err(Error::input("empty", "the file holds no gaze samples"));
        };
        self.check_span()?;
        self.drop_blind_gaze();
        self.check_gaze_unit();

        let rate_hz = self.rate_hz;
        let mut segments = Vec::new();
        let mut grids = Vec::new();
        let mut crowded = 0;
        for block in &self.blocks {
            let (grid, left_out) = on_grid(block, rate_hz);
            segments.push(Segment {
                start_s: block[0].time_s - first_s,
                duration_s: grid[0].len() as f64 / rate_hz,
            });
            grids.push(grid);
            crowded += left_out;
        }

        if crowded > 0 {
            self.findings.push(Finding::warning(
                "repeated_time",
                format!("{crowded} samples fall on the time of an earlier one, and are left out"),
            ));
        }

        for event in &mut self.events {
            event.onset_s -= first_s;
        }

        let units =
            [self.pupil_unit, self.pupil_unit, self.gaze_unit.name(), self.gaze_unit.name()];
        let channel = |(name, unit): (&str, &str)| Channel {
            name: name.to_owned(),
            unit: unit.to_owned(),
            rate_hz,
            primary: true,
        };

        Ok(Recording {
            format: self.format,
            modality: Modality::Eye,
            channels: CHANNELS.into_iter().zip(units).map(channel).collect(),
            segments,
            events: self.events,
            findings: self.findings,
            started: self.clock_zero.map(|time| {
                time + chrono::Duration::microseconds((first_s % 86_400.0 * 1e6) as i64)
            }),
            screen: self.screen,
            facts: Default::default(),
            samples: Box::new(grids),
        })
    }
}

/// A block's channels at even steps, and how many of its samples found their place taken.
fn on_grid(block: &[Sample], rate_hz: f64) -> (Vec<Vec<f32>>, usize) {
    // Stamps jitter, and above 1 kHz are often whole milliseconds.
    let slack = 0.75_f64.max(rate_hz / 1000.0 - 0.75);

    let mut grid = vec![Vec::new(); CHANNELS.len()];
    let mut crowded = 0;
    for sample in block {
        let next = grid[0].len();
        let exact = (sample.time_s - block[0].time_s) * rate_hz;
        let slot = if (exact - next as f64).abs() <= slack { next } else { exact.round() as usize };
        if slot < next {
            crowded += 1;
            continue;
        }

        for (channel, value) in grid.iter_mut().zip(sample.values) {
            channel.resize(slot, f32::NAN);
            channel.push(value);
        }
    }
    (grid, crowded)
}
