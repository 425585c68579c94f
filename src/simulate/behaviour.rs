//! What happens during a session, on the EEG's clock. Every device records this, which is what
//! ties one person's EEG, gaze and speech together in time.

use std::f64::consts::{PI, TAU};

use rand::RngExt;

use super::person::{Person, normal};
use crate::base::hash::{Random, random};
use crate::recording::Event;

const TASKS: [&str; 3] = ["rest", "video", "faces"];
/// Arousal is drawn at this rate, and forgets its past with this time constant.
const AROUSAL_HZ: f64 = 10.0;
const AROUSAL_TIME_S: f64 = 4.0;
/// Gaze stays within this of the screen's centre.
const FIELD_DEG: [f64; 2] = [18.0, 10.0];

struct Saccade {
    start_s: f64,
    duration_s: f64,
    from_deg: [f64; 2],
    to_deg: [f64; 2],
}

struct Blink {
    start_s: f64,
    duration_s: f64,
}

pub struct Session {
    pub seconds: usize,
    /// Task blocks, and sync pulses at uneven intervals.
    pub events: Vec<Event>,
    arousal: Vec<f64>,
    saccades: Vec<Saccade>,
    blinks: Vec<Blink>,
}

impl Session {
    pub fn draw(person: &Person, seconds: usize) -> Self {
        let random = &mut random(&(person.key, "session"));
        let arousal = draw_arousal(seconds, random);
        let saccades = draw_saccades(person, seconds as f64, random);
        let blinks = draw_blinks(person, seconds as f64, random);
        let events = draw_events(seconds, random);
        Self { seconds, events, arousal, saccades, blinks }
    }

    /// In standard deviations.
    pub fn arousal(&self, time_s: f64) -> f64 {
        let position = time_s.clamp(0.0, self.seconds as f64) * AROUSAL_HZ;
        let before = self.arousal[position as usize];
        let after = self.arousal[position as usize + 1];
        before + (after - before) * position.fract()
    }

    /// When the first blink after this time begins.
    pub fn next_blink_s(&self, time_s: f64) -> f64 {
        let next = self.blinks.partition_point(|blink| blink.start_s <= time_s);
        self.blinks.get(next).map_or(f64::INFINITY, |blink| blink.start_s)
    }

    /// Degrees right of and below the centre.
    pub fn gaze(&self, time_s: f64) -> [f64; 2] {
        let begun = self.saccades.partition_point(|saccade| saccade.start_s <= time_s);
        let Saccade { start_s, duration_s, from_deg, to_deg } =
            self.saccades[begun.saturating_sub(1)];

        // The eye speeds up and slows down along half a cosine.
        let elapsed = ((time_s - start_s) / duration_s).clamp(0.0, 1.0);
        let travelled = (1.0 - (PI * elapsed).cos()) / 2.0;
        [0, 1].map(|axis| from_deg[axis] + travelled * (to_deg[axis] - from_deg[axis]))
    }

    /// How far the lids are down, from 0 to 1. From one half up they hide the pupil.
    pub fn lids(&self, time_s: f64) -> f64 {
        // The lids move for half a blink's duration before it and after it.
        let over =
            self.blinks.partition_point(|blink| blink.start_s + 1.5 * blink.duration_s < time_s);
        let from_middle = match self.blinks.get(over) {
            Some(blink) => ((time_s - blink.start_s) / blink.duration_s - 0.5).abs().min(1.0),
            None => 1.0,
        };
        (1.0 + (PI * from_middle).cos()) / 2.0
    }
}

/// A first-order autoregressive series of unit variance, which reaches past the session's end.
fn draw_arousal(seconds: usize, random: &mut Random) -> Vec<f64> {
    let keep = (-1.0 / (AROUSAL_HZ * AROUSAL_TIME_S)).exp();
    let length = seconds * AROUSAL_HZ as usize + 2;

    let mut arousal = Vec::with_capacity(length);
    let mut level = normal(random);
    for _ in 0..length {
        arousal.push(level);
        level = keep * level + (1.0 - keep * keep).sqrt() * normal(random);
    }
    arousal
}

fn draw_saccades(person: &Person, end_s: f64, random: &mut Random) -> Vec<Saccade> {
    let mut saccades = Vec::new();
    let mut time_s = 0.0;
    let mut from_deg = [0.0; 2];
    while time_s < end_s {
        let fixation_s = 0.1 + (person.fixation_s - 0.1).max(0.05) * (0.5 * normal(random)).exp();
        time_s += fixation_s;

        let amplitude_deg = person.saccade_deg * (0.4 * normal(random)).exp();
        let direction = random.random_range(0.0..TAU);
        let step_deg = [amplitude_deg * direction.cos(), amplitude_deg * direction.sin()];
        let to_deg =
            [0, 1].map(|axis| step_within(from_deg[axis], step_deg[axis], FIELD_DEG[axis]));

        // The main sequence: larger saccades last longer.
        let duration_s = 0.021 + 0.0022 * amplitude_deg;
        saccades.push(Saccade { start_s: time_s, duration_s, from_deg, to_deg });
        time_s += duration_s;
        from_deg = to_deg;
    }
    saccades
}

/// Where a step ends. One that would end `limit` or further from 0 is taken the other way.
fn step_within(from: f64, step: f64, limit: f64) -> f64 {
    let to = if (from + step).abs() < limit { from + step } else { from - step };
    to.clamp(-limit, limit)
}

fn draw_blinks(person: &Person, end_s: f64, random: &mut Random) -> Vec<Blink> {
    let mut blinks = Vec::new();
    let mut time_s = 0.0;
    while time_s < end_s {
        // A fixed wait, and an exponential one.
        time_s += 0.6 - person.blink_interval_s * (1.0 - random.random::<f64>()).ln();
        blinks.push(Blink { start_s: time_s, duration_s: random.random_range(0.1..0.25) });
    }
    blinks
}

fn draw_events(seconds: usize, random: &mut Random) -> Vec<Event> {
    let event = |onset_s: f64, description: String| Event { onset_s, duration_s: 0.0, description };
    let mut events = Vec::new();

    // Blocks last a multiple of 4 s. A session that is too short for that has the first task only.
    let block_s = (seconds / TASKS.len() / 4 * 4) as f64;
    let tasks = if block_s > 0.0 { &TASKS[..] } else { &TASKS[..1] };
    for (index, task) in tasks.iter().enumerate() {
        events.push(event(index as f64 * block_s, format!("start {task}")));
    }

    let mut pulse_s = 0.5;
    while pulse_s < seconds as f64 {
        events.push(event(pulse_s, "sync".to_owned()));
        pulse_s += random.random_range(3.0..6.0);
    }

    events.sort_by(|a, b| a.onset_s.total_cmp(&b.onset_s));
    events
}
