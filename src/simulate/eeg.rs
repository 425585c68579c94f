//! Simulated EEG: a 1/f background, rhythms, eye artefacts and mains noise.
//!
//! Each channel is a background of its own plus sources that all channels share, each weighted by
//! how near the electrode is to it.

use std::f64::consts::TAU;

use realfft::RealFftPlanner;
use realfft::num_complex::Complex32;

use super::behaviour::Session;
use super::person::{Person, normal};
use crate::base::hash::{Random, random};
use crate::dsp::stats::Moments;
use crate::formats::edf::writer::{Edf, Trace};

const RATE_HZ: usize = 300;
const MAINS_HZ: f64 = 50.0;
/// The time of day at which every EEG begins.
pub const START: chrono::NaiveTime =
    chrono::NaiveTime::from_hms_opt(10, 0, 0).expect("this is a time");

/// Each electrode, seen from above: to the right, and to the front.
#[rustfmt::skip]
pub const ELECTRODES: [(&str, f64, f64); 18] = [
    ("Fp1", -0.31, 0.95), ("Fp2", 0.31, 0.95),
    ("F7", -0.81, 0.59), ("F3", -0.41, 0.51), ("Fz", 0.0, 0.5),
    ("F4", 0.41, 0.51), ("F8", 0.81, 0.59),
    ("T3", -1.0, 0.0), ("C3", -0.5, 0.0), ("Cz", 0.0, 0.0), ("C4", 0.5, 0.0), ("T4", 1.0, 0.0),
    ("T5", -0.81, -0.59), ("P3", -0.41, -0.51), ("P4", 0.41, -0.51), ("T6", 0.81, -0.59),
    ("O1", -0.31, -0.95), ("O2", 0.31, -0.95),
];

/// Draws Gaussian noise of one length and unit variance.
struct Noise {
    length: usize,
    planner: RealFftPlanner<f32>,
    random: Random,
}

impl Noise {
    /// With this amplitude at each frequency in Hz.
    fn shaped(&mut self, amplitude: impl Fn(f64) -> f64) -> Vec<f32> {
        let plan = self.planner.plan_fft_inverse(self.length.next_power_of_two());
        let mut bins = plan.make_input_vec();
        for (index, bin) in bins.iter_mut().enumerate().take(plan.len() / 2).skip(1) {
            let amplitude = amplitude((index * RATE_HZ) as f64 / plan.len() as f64);
            let real = amplitude * normal(&mut self.random);
            let imaginary = amplitude * normal(&mut self.random);
            *bin = Complex32::new(real as f32, imaginary as f32);
        }

        let mut samples = plan.make_output_vec();
        plan.process(&mut bins, &mut samples)
            .expect("the plan made the buffers, and both end bins are zero");
        samples.truncate(self.length);
        Moments::of(&samples).standardise(&mut samples);
        samples
    }

    /// With a bell-shaped spectrum.
    fn rhythm(&mut self, centre_hz: f64, width_hz: f64) -> Vec<f32> {
        self.shaped(|hz| (-((hz - centre_hz) / width_hz).powi(2) / 2.0).exp())
    }

    /// With power that falls as `1 / f^slope` from 0.5 Hz on.
    fn background(&mut self, slope: f64) -> Vec<f32> {
        self.shaped(|hz| hz.max(0.5).powf(-slope / 2.0))
    }
}

/// The signals that reach every electrode.
struct Sources {
    background: Vec<f32>,
    back_alpha: Vec<f32>,
    front_alpha: Vec<f32>,
    theta: Vec<f32>,
    beta: Vec<f32>,
    lids: Vec<f32>,
    gaze_right_deg: Vec<f32>,
    gaze_down_deg: Vec<f32>,
    mains: Vec<f32>,
}

impl Sources {
    fn draw(person: &Person, session: &Session, noise: &mut Noise) -> Self {
        let mut back_alpha = noise.rhythm(person.alpha_hz, 0.8);
        let mut front_alpha = noise.rhythm(person.alpha_hz, 0.8);
        let theta = noise.rhythm(6.0, 1.0);
        let beta = noise.rhythm(20.0, 3.5);
        let background = noise.background(person.slope);

        // Arousal suppresses alpha.
        let gains = sampled(noise.length, |time_s| (-0.35 * session.arousal(time_s)).exp());
        for ((back, front), gain) in back_alpha.iter_mut().zip(&mut front_alpha).zip(gains) {
            *back *= gain;
            *front *= gain;
        }

        Self {
            background,
            back_alpha,
            front_alpha,
            theta,
            beta,
            lids: sampled(noise.length, |time_s| session.lids(time_s)),
            gaze_right_deg: sampled(noise.length, |time_s| session.gaze(time_s)[0]),
            gaze_down_deg: sampled(noise.length, |time_s| session.gaze(time_s)[1]),
            mains: sampled(noise.length, |time_s| (TAU * MAINS_HZ * time_s).sin()),
        }
    }

    /// The microvolts at the electrode at `[x, y]`, which has the background `own` to itself.
    fn mix(&self, person: &Person, [x, y]: [f64; 2], gain: f64, own: &[f32]) -> Vec<f32> {
        let near = |at_x: f64, at_y: f64, reach: f64| {
            (-((x - at_x).powi(2) + (y - at_y).powi(2)) / (reach * reach)).exp()
        };
        // F3 and F4 lie 0.82 apart.
        let asymmetry = (-person.asymmetry * x / 0.82).exp();
        let weighted: [(&[f32], f64); 10] = [
            (own, 0.8 * person.background_uv),
            (&self.background, 0.6 * person.background_uv),
            (&self.back_alpha, person.alpha_uv * near(0.0, -0.9, 1.0)),
            (&self.front_alpha, 0.5 * person.alpha_uv * near(0.0, 0.5, 0.9) * asymmetry),
            (&self.theta, person.theta_uv * near(0.0, 0.4, 1.0)),
            (&self.beta, person.beta_uv * near(0.0, 0.0, 1.2)),
            // The eye is a dipole: lids and vertical gaze reach the forehead, and horizontal gaze
            // the temples.
            (&self.lids, person.blink_uv * near(0.0, 1.2, 0.7)),
            (&self.gaze_down_deg, -2.0 * near(0.0, 1.2, 0.7)),
            (&self.gaze_right_deg, 3.0 * (near(0.9, 0.9, 0.6) - near(-0.9, 0.9, 0.6))),
            (&self.mains, person.mains_uv),
        ];

        let mut samples = vec![0.0; own.len()];
        for (source, weight) in weighted {
            for (sample, value) in samples.iter_mut().zip(source) {
                *sample += value * (weight * gain) as f32;
            }
        }
        samples
    }
}

/// A function of the time in seconds, at the first `length` samples.
fn sampled(length: usize, value: impl Fn(f64) -> f64) -> Vec<f32> {
    (0..length).map(|index| value(index as f64 / RATE_HZ as f64) as f32).collect()
}

/// An EDF+ file.
pub fn record(person: &Person, session: &Session) -> Vec<u8> {
    let mut noise = Noise {
        length: session.seconds * RATE_HZ,
        planner: RealFftPlanner::new(),
        random: random(&(person.key, "eeg")),
    };
    let sources = Sources::draw(person, session, &mut noise);

    let mut channels = Vec::new();
    for (&(_, x, y), gain) in ELECTRODES.iter().zip(person.gains) {
        let own = noise.background(person.slope);
        channels.push(sources.mix(person, [x, y], gain, &own));
    }
    let labels = ELECTRODES.map(|(name, ..)| format!("EEG {name}-Pz"));
    let traces = labels
        .iter()
        .zip(&channels)
        .map(|(label, values)| Trace { label, unit: "uV", rate_hz: RATE_HZ, range: 2000.0, values })
        .collect();

    // The amplifier stamps a marker on its nearest sample.
    let mut events = session.events.clone();
    for event in &mut events {
        event.onset_s = (event.onset_s * RATE_HZ as f64).round() / RATE_HZ as f64;
    }

    let record_starts = (0..session.seconds).collect();
    Edf { width: 2, started: START, record_starts, traces, events: &events }.to_bytes()
}
