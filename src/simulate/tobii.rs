//! Simulated gaze and pupils, as a Tobii Pro Lab export on the tracker's own clock.

use std::fmt::Write;

use super::behaviour::Session;
use super::person::{Person, normal};
use crate::base::hash::random;

const PERIOD_US: i64 = 4000;
const SIZE_PX: [f64; 2] = [1920.0, 1080.0];
/// The distance to the screen, in its pixels of 0.275 mm.
const DISTANCE_PX: f64 = 650.0 / 0.275;
const GAZE_NOISE_DEG: f64 = 0.03;
const PUPIL_NOISE_MM: f64 = 0.01;
const MARKER_JITTER_S: f64 = 0.001;
/// The pupil follows arousal by this much.
const PUPIL_DELAY_S: f64 = 0.3;

pub fn export(person: &Person, session: &Session) -> String {
    let random = &mut random(&(person.key, "eye"));
    let stamp_us = |time_s: f64| ((person.offset_s + (1.0 + person.drift) * time_s) * 1e6) as i64;
    let mut text = "Recording timestamp [μs]\tSensor\tEvent\tGaze point X [DACS px]\tGaze point Y [DACS px]\tPupil diameter left [mm]\tPupil diameter right [mm]\t\
                    Validity left\tValidity right\tRecording start time\tRecording resolution width\tRecording resolution height\n"
        .to_owned();
    let started = super::eeg::START - chrono::Duration::microseconds(stamp_us(0.0));
    let mut facts = format!("{}\t{}\t{}", started.format("%H:%M:%S%.3f"), SIZE_PX[0], SIZE_PX[1]);
    let markers: Vec<_> = session
        .events
        .iter()
        .map(|event| {
            (stamp_us(event.onset_s + MARKER_JITTER_S * normal(random)), &event.description)
        })
        .collect();
    let mut markers = markers.into_iter().peekable();
    for now_us in (0..stamp_us(session.seconds as f64 + 0.2)).step_by(PERIOD_US as usize) {
        while let Some((at_us, description)) = markers.next_if(|(at_us, _)| *at_us < now_us) {
            let _ = writeln!(text, "{at_us}\t\t{description}\t\t\t\t\t\t\t\t\t");
        }
        let time_s = (now_us as f64 / 1e6 - person.offset_s) / (1.0 + person.drift);
        let _ = if session.lids(time_s) >= 0.5 {
            writeln!(text, "{now_us}\tEye Tracker\t\t\t\t\t\tInvalid\tInvalid\t{facts}")
        } else {
            let (gaze, pupil) = (
                session.gaze(time_s),
                person.pupil_mm + person.reactivity_mm * session.arousal(time_s - PUPIL_DELAY_S),
            );
            let [x, y] = [0, 1].map(|axis| {
                (SIZE_PX[axis] / 2.0
                    + DISTANCE_PX
                        * (gaze[axis] + GAZE_NOISE_DEG * normal(random)).to_radians().tan())
                .round() as i32
            });
            // Whole micrometres print several times as fast as fractions.
            let [left, right] = [0.0, 0.06].map(|wider| {
                (1e3 * (pupil + wider + PUPIL_NOISE_MM * normal(random)).max(1.0)) as u32
            });
            writeln!(
                text,
                "{now_us}\tEye Tracker\t\t{x}\t{y}\t{}.{:03}\t{}.{:03}\tValid\tValid\t{facts}",
                left / 1000,
                left % 1000,
                right / 1000,
                right % 1000
            )
        };
        facts.replace_range(.., "\t\t");
    }
    text
}
