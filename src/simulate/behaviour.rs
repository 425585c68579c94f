//! What happens during a session, on the EEG's clock. Both devices record this.

use rand::RngExt;

use super::person::{Person, normal};
use crate::base::hash::random;
use crate::recording::Event;

const TASKS: [&str; 3] = ["rest", "video", "faces"];
const AROUSAL_HZ: f64 = 10.0;
const AROUSAL_TIME_S: f64 = 4.0;
/// Gaze stays within this of the screen's centre.
const FIELD_DEG: [f64; 2] = [18.0, 10.0];

struct Saccade {
    start_s: f64,
    duration_s: f64,
    from: [f64; 2],
    to: [f64; 2],
}

pub struct Session {
    pub seconds: usize,
    /// Task blocks, and sync pulses at uneven intervals.
    pub events: Vec<Event>,
    arousal: Vec<f64>,
    saccades: Vec<Saccade>,
    /// Start and duration.
    blinks: Vec<(f64, f64)>,
}

impl Session {
    pub fn draw(person: &Person, seconds: usize) -> Self {
        let (random, end_s) = (&mut random(&(person.key, "session")), seconds as f64);
        let keep = (-1.0 / (AROUSAL_HZ * AROUSAL_TIME_S)).exp();
        let first = normal(random);
        let arousal = std::iter::successors(Some(first), |last| {
            Some(keep * last + (1.0 - keep * keep).sqrt() * normal(random))
        });
        let mut session = Self {
            seconds,
            arousal: arousal.take(seconds * AROUSAL_HZ as usize + 2).collect(),
            events: Vec::new(),
            saccades: Vec::new(),
            blinks: Vec::new(),
        };

        let (mut time_s, mut gaze) = (0.0, [0.0; 2]);
        while time_s < end_s {
            time_s += 0.1 + (person.fixation_s - 0.1).max(0.05) * (0.5 * normal(random)).exp();
            let (amplitude, direction) = (
                person.saccade_deg * (0.4 * normal(random)).exp(),
                random.random_range(0.0..std::f64::consts::TAU),
            );
            let step = [amplitude * direction.cos(), amplitude * direction.sin()];
            let to = [0, 1].map(|axis| {
                let inside = (gaze[axis] + step[axis]).abs() < FIELD_DEG[axis];
                (gaze[axis] + if inside { step[axis] } else { -step[axis] })
                    .clamp(-FIELD_DEG[axis], FIELD_DEG[axis])
            });
            // The main sequence: larger saccades last longer.
            let duration_s = 0.021 + 0.0022 * amplitude;
            session.saccades.push(Saccade { start_s: time_s, duration_s, from: gaze, to });
            (time_s, gaze) = (time_s + duration_s, to);
        }
        time_s = 0.0;
        while time_s < end_s {
            time_s += 0.6 - person.blink_interval_s * (1.0 - random.random::<f64>()).ln();
            session.blinks.push((time_s, random.random_range(0.1..0.25)));
        }

        let event =
            |onset_s: f64, description: String| Event { onset_s, duration_s: 0.0, description };
        let block_s = (seconds / TASKS.len() / 4 * 4) as f64;
        let blocks = TASKS.iter().enumerate().take(if block_s > 0.0 { TASKS.len() } else { 1 });
        session.events.extend(
            blocks.map(|(index, task)| event(index as f64 * block_s, format!("start {task}"))),
        );
        let pulses =
            std::iter::successors(Some(0.5), |last| Some(last + random.random_range(3.0..6.0)))
                .take_while(|&time_s| time_s < end_s);
        session.events.extend(pulses.map(|onset_s| event(onset_s, "sync".to_owned())));
        session.events.sort_by(|a, b| a.onset_s.total_cmp(&b.onset_s));
        session
    }

    /// In standard deviations.
    pub fn arousal(&self, time_s: f64) -> f64 {
        let position = time_s.clamp(0.0, self.seconds as f64) * AROUSAL_HZ;
        let (before, after) =
            (self.arousal[position as usize], self.arousal[position as usize + 1]);
        before + (after - before) * position.fract()
    }

    /// When the first blink after this time begins.
    pub fn next_blink_s(&self, time_s: f64) -> f64 {
        self.blinks
            .get(self.blinks.partition_point(|(start_s, _)| *start_s <= time_s))
            .map_or(f64::INFINITY, |blink| blink.0)
    }

    /// Degrees right of and below the centre.
    pub fn gaze(&self, time_s: f64) -> [f64; 2] {
        let saccade = &self.saccades
            [self.saccades.partition_point(|saccade| saccade.start_s <= time_s).saturating_sub(1)];
        let done = (1.0
            - (std::f64::consts::PI
                * ((time_s - saccade.start_s) / saccade.duration_s).clamp(0.0, 1.0))
            .cos())
            / 2.0;
        [0, 1].map(|axis| saccade.from[axis] + done * (saccade.to[axis] - saccade.from[axis]))
    }

    /// How far the lids are down, from 0 to 1. From one half up they hide the pupil.
    pub fn lids(&self, time_s: f64) -> f64 {
        let next = self
            .blinks
            .partition_point(|(start_s, duration_s)| start_s + 1.5 * duration_s < time_s);
        let phase = self.blinks.get(next).map_or(1.0, |(start_s, duration_s)| {
            ((time_s - start_s) / duration_s - 0.5).abs().min(1.0)
        });
        (1.0 + (std::f64::consts::PI * phase).cos()) / 2.0
    }
}
