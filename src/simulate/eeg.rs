//! Simulated EEG: a 1/f background, rhythms, eye artefacts and mains noise.

use realfft::RealFftPlanner;
use realfft::num_complex::Complex32;

use super::behaviour::Session;
use super::person::{Person, normal};
use crate::base::hash::{Random, random};
use crate::dsp::stats::Moments;
use crate::formats::edf::writer::{Edf, Trace};

const RATE_HZ: usize = 300;
/// The time of day at which every EEG begins.
pub const START: chrono::NaiveTime =
    chrono::NaiveTime::from_hms_opt(10, 0, 0).expect("this is a time");

/// Each electrode, seen from above: to the right, and to the front.
#[rustfmt::skip]
pub const ELECTRODES: [(&str, f64, f64); 18] = [
    ("Fp1", -0.31, 0.95), ("Fp2", 0.31, 0.95),
    ("F7", -0.81, 0.59), ("F3", -0.41, 0.51), ("Fz", 0.0, 0.5), ("F4", 0.41, 0.51), ("F8", 0.81, 0.59),
    ("T3", -1.0, 0.0), ("C3", -0.5, 0.0), ("Cz", 0.0, 0.0), ("C4", 0.5, 0.0), ("T4", 1.0, 0.0),
    ("T5", -0.81, -0.59), ("P3", -0.41, -0.51), ("P4", 0.41, -0.51), ("T6", 0.81, -0.59),
    ("O1", -0.31, -0.95), ("O2", 0.31, -0.95),
];

/// Gaussian noise of unit variance, with this amplitude at each frequency.
fn noise(
    length: usize,
    planner: &mut RealFftPlanner<f32>,
    random: &mut Random,
    amplitude: impl Fn(f64) -> f64,
) -> Vec<f32> {
    let plan = planner.plan_fft_inverse(length.next_power_of_two());
    let (mut bins, mut samples) = (plan.make_input_vec(), plan.make_output_vec());
    for (index, bin) in bins.iter_mut().enumerate().take(plan.len() / 2).skip(1) {
        let amplitude = amplitude((index * RATE_HZ) as f64 / plan.len() as f64);
        *bin = Complex32::new(
            (amplitude * normal(random)) as f32,
            (amplitude * normal(random)) as f32,
        );
    }
    plan.process(&mut bins, &mut samples)
        .expect("the plan made the buffers, and both end bins are zero");
    samples.truncate(length);
    Moments::of(&samples).standardise(&mut samples);
    samples
}

/// An EDF+ file.
pub fn record(person: &Person, session: &Session) -> Vec<u8> {
    let (length, random, planner) =
        (session.seconds * RATE_HZ, &mut random(&(person.key, "eeg")), &mut RealFftPlanner::new());
    let over_time = |value: &dyn Fn(f64) -> f64| {
        (0..length).map(|index| value(index as f64 / RATE_HZ as f64) as f32).collect::<Vec<f32>>()
    };
    let background = |hz: f64| hz.max(0.5).powf(-person.slope / 2.0);
    let mut rhythm = |centre_hz: f64, width_hz: f64| {
        noise(length, planner, random, |hz| (-((hz - centre_hz) / width_hz).powi(2) / 2.0).exp())
    };
    let [mut back_alpha, mut front_alpha, theta, beta] =
        [(person.alpha_hz, 0.8), (person.alpha_hz, 0.8), (6.0, 1.0), (20.0, 3.5)]
            .map(|(centre, width)| rhythm(centre, width));
    // Arousal suppresses alpha.
    for ((back, front), gain) in back_alpha
        .iter_mut()
        .zip(&mut front_alpha)
        .zip(over_time(&|time_s| (-0.35 * session.arousal(time_s)).exp()))
    {
        (*back, *front) = (*back * gain, *front * gain);
    }
    let shared = noise(length, planner, random, background);
    let (lids, right, down) = (
        over_time(&|time_s| session.lids(time_s)),
        over_time(&|time_s| session.gaze(time_s)[0]),
        over_time(&|time_s| session.gaze(time_s)[1]),
    );
    let mains = over_time(&|time_s| (std::f64::consts::TAU * 50.0 * time_s).sin());

    let channel = |(&(_, x, y), gain): (&(&str, f64, f64), f64)| {
        let near = |at_x: f64, at_y: f64, reach: f64| {
            (-((x - at_x).powi(2) + (y - at_y).powi(2)) / (reach * reach)).exp()
        };
        let own = noise(length, planner, random, background);
        let sources: [(&[f32], f64); 10] = [
            (&own, 0.8 * person.background_uv),
            (&shared, 0.6 * person.background_uv),
            (&back_alpha, person.alpha_uv * near(0.0, -0.9, 1.0)),
            (
                &front_alpha,
                0.5 * person.alpha_uv * near(0.0, 0.5, 0.9) * (-person.asymmetry * x / 0.82).exp(),
            ),
            (&theta, person.theta_uv * near(0.0, 0.4, 1.0)),
            (&beta, person.beta_uv * near(0.0, 0.0, 1.2)),
            // The eye is a dipole: lids and vertical gaze reach the forehead, and horizontal gaze the temples.
            (&lids, person.blink_uv * near(0.0, 1.2, 0.7)),
            (&down, -2.0 * near(0.0, 1.2, 0.7)),
            (&right, 3.0 * (near(0.9, 0.9, 0.6) - near(-0.9, 0.9, 0.6))),
            (&mains, person.mains_uv),
        ];
        let mut samples = vec![0.0; length];
        for (source, weight) in sources {
            samples
                .iter_mut()
                .zip(source)
                .for_each(|(sample, value)| *sample += value * (weight * gain) as f32);
        }
        samples
    };
    let channels: Vec<Vec<f32>> = ELECTRODES.iter().zip(person.gains).map(channel).collect();
    let labels = ELECTRODES.map(|(name, ..)| format!("EEG {name}-Pz"));
    let traces = labels
        .iter()
        .zip(&channels)
        .map(|(label, values)| Trace { label, unit: "uV", rate_hz: RATE_HZ, range: 2000.0, values })
        .collect();
    // The amplifier stamps a marker on its nearest sample.
    let mut events = session.events.clone();
    events.iter_mut().for_each(|event| {
        event.onset_s = (event.onset_s * RATE_HZ as f64).round() / RATE_HZ as f64
    });
    Edf {
        width: 2,
        started: START,
        record_starts: (0..session.seconds).collect(),
        traces,
        events: &events,
    }
    .to_bytes()
}
