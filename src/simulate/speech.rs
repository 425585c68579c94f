//! Simulated speech: vowel-like syllables in phrases, and the words that go with them.
//!
//! Loudness and pitch follow arousal, and a speaker pauses to blink, so the sound shares its timing with the EEG.
//! Depression narrows the pitch range and slows the syllables, each by 1.5 standard deviations between
//! people, and makes gloomy words likelier by one.

use std::f64::consts::{PI, TAU};
use std::fmt::Write;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::behaviour::Session;
use super::person::{Person, normal};
use crate::base::hash::random;
use crate::formats::audio::wav_bytes;

const RATE_HZ: f64 = 16_000.0;
/// The first two formants of five vowels.
const VOWELS: [[f64; 2]; 5] =
    [[730.0, 1090.0], [530.0, 1840.0], [270.0, 2290.0], [570.0, 840.0], [300.0, 870.0]];
const GLOOMY: [&str; 8] =
    ["tired", "alone", "heavy", "never", "empty", "worse", "nothing", "awake"];
const PLAIN: [&str; 24] = [
    "i", "we", "the", "and", "was", "went", "work", "home", "today", "then", "friends", "music",
    "walk", "good", "usually", "dinner", "week", "think", "some", "really", "morning", "family",
    "read", "outside",
];

/// A second-order resonance.
#[derive(Default)]
struct Formant([f64; 2]);

impl Formant {
    fn ring(&mut self, input: f64, cosine: f64) -> f64 {
        const RADIUS: f64 = 0.975;
        let output = (1.0 - RADIUS) * input + 2.0 * RADIUS * cosine * self.0[0]
            - RADIUS * RADIUS * self.0[1];
        self.0 = [output, self.0[0]];
        output
    }
}

/// A WAV file, and a WebVTT transcript.
pub fn record(person: &Person, session: &Session) -> (Vec<u8>, String) {
    let random = &mut random(&(person.key, "speech"));
    let mut around =
        |typical: f64, sd: f64, moved: f64| typical * (sd * (normal(random) + moved)).exp();
    let (pitch_hz, tract) = if person.sex == 'F' {
        (around(205.0, 0.1, 0.0), 1.15)
    } else {
        (around(115.0, 0.12, 0.0), 1.0)
    };
    let (range, syllable_s) =
        (around(0.14, 0.3, -1.5 * person.shift), around(0.22, 0.1, 1.5 * person.shift));
    let (gloom, level) = (around(0.1, 0.6, person.shift).min(0.8), around(0.03, 0.3, 0.0));
    let mut samples: Vec<f32> =
        (0..session.seconds * RATE_HZ as usize).map(|_| random.random_range(-3e-4..3e-4)).collect();
    let (mut transcript, mut time_s, end_s) = ("WEBVTT\n".to_owned(), 0.2, session.seconds as f64);
    let stamp = |time_s: f64| {
        format!(
            "{:02}:{:02}:{:06.3}",
            time_s as u32 / 3600,
            time_s as u32 / 60 % 60,
            (time_s % 60.0 * 1e3).floor() / 1e3
        )
    };
    while time_s < end_s {
        let (start_s, limit_s, mut words) = (
            time_s,
            session.next_blink_s(time_s).min(end_s).min(time_s + random.random_range(2.0..6.0)),
            Vec::new(),
        );
        while time_s + 2.0 * syllable_s < limit_s {
            words.extend(
                if random.random_bool(gloom) {
                    GLOOMY.choose(random)
                } else {
                    PLAIN.choose(random)
                }
                .copied(),
            );
            for _ in 0..random.random_range(1..=2) {
                let (arousal, duration_s) =
                    (session.arousal(time_s), syllable_s * random.random_range(0.8..1.0));
                let [from_hz, to_hz] = [(); 2].map(|()| {
                    (pitch_hz * (range * normal(random) + 0.04 * arousal).exp()).max(80.0)
                });
                let cosines = VOWELS
                    .choose(random)
                    .unwrap_or(&VOWELS[0])
                    .map(|hz| (TAU * hz * tract / RATE_HZ).cos());
                let (mut formants, mut phase, length, gain) = (
                    [Formant::default(), Formant::default()],
                    0.0,
                    (duration_s * RATE_HZ) as usize,
                    level * (0.35 * arousal).exp(),
                );
                for (at, sample) in
                    samples.iter_mut().skip((time_s * RATE_HZ) as usize).take(length).enumerate()
                {
                    let done = at as f64 / length as f64;
                    phase = (phase + (from_hz + (to_hz - from_hz) * done) / RATE_HZ).fract();
                    let voice = formants[0].ring(0.5 - phase, cosines[0])
                        + 2.0 * formants[1].ring(0.5 - phase, cosines[1]);
                    *sample += (3.0 * gain * (PI * done).sin() * voice) as f32;
                }
                time_s += duration_s;
            }
        }
        if !words.is_empty() {
            let _ = write!(
                transcript,
                "\n{} --> {}\n{}\n",
                stamp(start_s),
                stamp(time_s),
                words.join(" ")
            );
        }
        time_s = limit_s + random.random_range(0.3..0.7);
    }
    (wav_bytes(&samples, RATE_HZ as u32), transcript)
}
