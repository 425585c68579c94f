//! Simulated speech: vowel-like syllables in phrases, and the words that go with them.
//!
//! Loudness and pitch follow arousal, and a speaker pauses to blink, so the sound shares its timing
//! with the EEG. Depression narrows the pitch range and slows the syllables, each by 1.5 standard
//! deviations between people, and makes gloomy words likelier by one.

use std::f64::consts::{PI, TAU};
use std::fmt::Write;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::behaviour::Session;
use super::person::{Person, log_normal, normal};
use crate::base::hash::{Random, random};
use crate::formats::audio::wav_bytes;

const RATE_HZ: f64 = 16_000.0;
/// The first two formants of five vowels.
const VOWELS_HZ: [[f64; 2]; 5] =
    [[730.0, 1090.0], [530.0, 1840.0], [270.0, 2290.0], [570.0, 840.0], [300.0, 870.0]];
const GLOOMY: [&str; 8] =
    ["tired", "alone", "heavy", "never", "empty", "worse", "nothing", "awake"];
const PLAIN: [&str; 24] = [
    "i", "we", "the", "and", "was", "went", "work", "home", "today", "then", "friends", "music",
    "walk", "good", "usually", "dinner", "week", "think", "some", "really", "morning", "family",
    "read", "outside",
];

/// A second-order resonance.
struct Formant {
    /// Of the angle that its frequency turns through in one sample.
    cosine: f64,
    last: f64,
    before_last: f64,
}

impl Formant {
    fn new(frequency_hz: f64, tract: f64) -> Self {
        Self { cosine: (TAU * frequency_hz * tract / RATE_HZ).cos(), last: 0.0, before_last: 0.0 }
    }

    fn ring(&mut self, input: f64) -> f64 {
        const RADIUS: f64 = 0.975;
        let output = (1.0 - RADIUS) * input + 2.0 * RADIUS * self.cosine * self.last
            - RADIUS * RADIUS * self.before_last;
        self.before_last = self.last;
        self.last = output;
        output
    }
}

/// How one person speaks.
struct Voice {
    pitch_hz: f64,
    /// A shorter vocal tract raises the formants by this factor.
    tract: f64,
    /// The standard deviation of the pitch's logarithm.
    pitch_range: f64,
    syllable_s: f64,
    /// The chance that a word is gloomy.
    gloom: f64,
    level: f64,
}

impl Voice {
    fn draw(person: &Person, random: &mut Random) -> Self {
        let (typical_hz, sd, tract) =
            if person.sex == 'F' { (205.0, 0.1, 1.15) } else { (115.0, 0.12, 1.0) };
        Self {
            pitch_hz: log_normal(random, typical_hz, sd, 0.0),
            tract,
            pitch_range: log_normal(random, 0.14, 0.3, -1.5 * person.shift),
            syllable_s: log_normal(random, 0.22, 0.1, 1.5 * person.shift),
            gloom: log_normal(random, 0.1, 0.6, person.shift).min(0.8),
            level: log_normal(random, 0.03, 0.3, 0.0),
        }
    }

    fn word(&self, random: &mut Random) -> &'static str {
        let words: &[&'static str] = if random.random_bool(self.gloom) { &GLOOMY } else { &PLAIN };
        words.choose(random).expect("there are words")
    }

    fn pitch_at(&self, arousal: f64, random: &mut Random) -> f64 {
        (self.pitch_hz * (self.pitch_range * normal(random) + 0.04 * arousal).exp()).max(80.0)
    }

    /// Adds a syllable at the start of `samples`, and returns its duration in seconds. It is a
    /// sawtooth of gliding pitch, through a vowel's two formants.
    fn add_syllable(&self, samples: &mut [f32], arousal: f64, random: &mut Random) -> f64 {
        let duration_s = self.syllable_s * random.random_range(0.8..1.0);
        let from_hz = self.pitch_at(arousal, random);
        let to_hz = self.pitch_at(arousal, random);
        let vowel_hz = VOWELS_HZ.choose(random).expect("there are vowels");
        let [mut first, mut second] = vowel_hz.map(|hz| Formant::new(hz, self.tract));

        let length = (duration_s * RATE_HZ) as usize;
        let gain = self.level * (0.35 * arousal).exp();
        let mut phase = 0.0;
        for (at, sample) in samples.iter_mut().take(length).enumerate() {
            let done = at as f64 / length as f64;
            phase = (phase + (from_hz + (to_hz - from_hz) * done) / RATE_HZ).fract();
            let sawtooth = 0.5 - phase;
            let vowel = first.ring(sawtooth) + 2.0 * second.ring(sawtooth);
            *sample += (3.0 * gain * (PI * done).sin() * vowel) as f32;
        }
        duration_s
    }
}

/// A time as WebVTT writes it.
fn timestamp(time_s: f64) -> String {
    let hours = time_s as u32 / 3600;
    let minutes = time_s as u32 / 60 % 60;
    let seconds = (time_s % 60.0 * 1e3).floor() / 1e3;
    format!("{hours:02}:{minutes:02}:{seconds:06.3}")
}

/// A WAV file, and a WebVTT transcript.
pub fn record(person: &Person, session: &Session) -> (Vec<u8>, String) {
    let random = &mut random(&(person.key, "speech"));
    let voice = Voice::draw(person, random);

    // The speech is added to faint noise.
    let length = session.seconds * RATE_HZ as usize;
    let mut samples: Vec<f32> = (0..length).map(|_| random.random_range(-3e-4..3e-4)).collect();
    let mut transcript = "WEBVTT\n".to_owned();

    let end_s = session.seconds as f64;
    let mut time_s = 0.2;
    while time_s < end_s {
        // One phrase, which ends before the next blink.
        let start_s = time_s;
        let longest_s: f64 = random.random_range(2.0..6.0);
        let limit_s = session.next_blink_s(time_s).min(end_s).min(time_s + longest_s);

        let mut words = Vec::new();
        while time_s + 2.0 * voice.syllable_s < limit_s {
            words.push(voice.word(random));
            for _ in 0..random.random_range(1..=2) {
                let first = ((time_s * RATE_HZ) as usize).min(length);
                time_s +=
                    voice.add_syllable(&mut samples[first..], session.arousal(time_s), random);
            }
        }

        if !words.is_empty() {
            let span = format!("{} --> {}", timestamp(start_s), timestamp(time_s));
            let _ = write!(transcript, "\n{span}\n{}\n", words.join(" "));
        }
        time_s = limit_s + random.random_range(0.3..0.7);
    }
    (wav_bytes(&samples, RATE_HZ as u32), transcript)
}
