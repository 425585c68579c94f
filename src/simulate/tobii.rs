//! Simulated gaze and pupils, as a Tobii Pro Lab export on the tracker's own clock.
//!
//! The tracker runs from before the EEG's start until after its end, and loses the eyes in a blink.

use std::fmt::{self, Display, Write};

use super::behaviour::Session;
use super::person::{Person, normal};
use crate::base::hash::{Random, random};

const PERIOD_US: i64 = 4000;
const SIZE_PX: [f64; 2] = [1920.0, 1080.0];
/// The distance to the screen, in its pixels of 0.275 mm.
const DISTANCE_PX: f64 = 650.0 / 0.275;
const GAZE_NOISE_DEG: f64 = 0.03;
const PUPIL_NOISE_MM: f64 = 0.01;
const MARKER_JITTER_S: f64 = 0.001;
/// The pupil follows arousal by this much.
const PUPIL_DELAY_S: f64 = 0.3;
/// The right pupil is this much wider than the left.
const PUPIL_DIFFERENCE_MM: f64 = 0.06;

const COLUMNS: [&str; 12] = [
    "Recording timestamp [μs]",
    "Sensor",
    "Event",
    "Gaze point X [DACS px]",
    "Gaze point Y [DACS px]",
    "Pupil diameter left [mm]",
    "Pupil diameter right [mm]",
    "Validity left",
    "Validity right",
    "Recording start time",
    "Recording resolution width",
    "Recording resolution height",
];

/// What the tracker measures while the eyes are open. It prints as its four columns.
struct Sample {
    gaze_px: [i32; 2],
    /// Whole micrometres print several times as fast as fractions.
    pupils_um: [u32; 2],
}

impl Sample {
    fn draw(person: &Person, session: &Session, time_s: f64, random: &mut Random) -> Self {
        let gaze_deg = session.gaze(time_s);
        let gaze_px = [0, 1].map(|axis| {
            let measured_deg = gaze_deg[axis] + GAZE_NOISE_DEG * normal(random);
            (SIZE_PX[axis] / 2.0 + DISTANCE_PX * measured_deg.to_radians().tan()).round() as i32
        });

        let arousal = session.arousal(time_s - PUPIL_DELAY_S);
        let pupil_mm = person.pupil_mm + person.reactivity_mm * arousal;
        let pupils_um = [0.0, PUPIL_DIFFERENCE_MM].map(|wider_mm| {
            let measured_mm = pupil_mm + wider_mm + PUPIL_NOISE_MM * normal(random);
            (1e3 * measured_mm.max(1.0)) as u32
        });
        Self { gaze_px, pupils_um }
    }
}

impl Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [x, y] = self.gaze_px;
        write!(f, "{x}\t{y}")?;
        for pupil_um in self.pupils_um {
            write!(f, "\t{}.{:03}", pupil_um / 1000, pupil_um % 1000)?;
        }
        Ok(())
    }
}

/// The text of a tab-separated file.
pub fn export(person: &Person, session: &Session) -> String {
    let random = &mut random(&(person.key, "eye"));
    let stamp_us = |time_s: f64| ((person.offset_s + (1.0 + person.drift) * time_s) * 1e6) as i64;

    let mut markers = Vec::new();
    for event in &session.events {
        let received_s = event.onset_s + MARKER_JITTER_S * normal(random);
        markers.push((stamp_us(received_s), &event.description));
    }
    let mut markers = markers.into_iter().peekable();

    // Only the first sample's row fills the last three columns.
    let started = super::eeg::START - chrono::Duration::microseconds(stamp_us(0.0));
    let first_facts = format!("{}\t{}\t{}", started.format("%H:%M:%S%.3f"), SIZE_PX[0], SIZE_PX[1]);

    let mut text = COLUMNS.join("\t") + "\n";
    for now_us in (0..stamp_us(session.seconds as f64 + 0.2)).step_by(PERIOD_US as usize) {
        while let Some((at_us, description)) = markers.next_if(|(at_us, _)| *at_us < now_us) {
            let _ = writeln!(text, "{at_us}\t\t{description}\t\t\t\t\t\t\t\t\t");
        }

        let facts = if now_us == 0 { first_facts.as_str() } else { "\t\t" };
        let time_s = (now_us as f64 / 1e6 - person.offset_s) / (1.0 + person.drift);
        if session.lids(time_s) >= 0.5 {
            let _ = writeln!(text, "{now_us}\tEye Tracker\t\t\t\t\t\tInvalid\tInvalid\t{facts}");
        } else {
            let sample = Sample::draw(person, session, time_s, random);
            let _ = writeln!(text, "{now_us}\tEye Tracker\t\t{sample}\tValid\tValid\t{facts}");
        }
    }
    text
}
