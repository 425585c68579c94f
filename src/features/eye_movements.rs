//! The 31 eye features of E²Mo: pupils, fixations, saccades and blinks.
//!
//! Every window gives all of them, in the order of [`NAMES`].

use super::entropy::differential;
use super::eye_events::EyeEvents;
use crate::dsp::gaps::bridge;
use crate::dsp::spectrum::Welch;
use crate::dsp::stats::Moments;
use crate::recording::Signal;

#[rustfmt::skip]
pub const NAMES: [&str; 31] = [
    "pupil_left_mean", "pupil_left_sd",
    "pupil_left_de_1", "pupil_left_de_2", "pupil_left_de_3", "pupil_left_de_4",
    "pupil_right_mean", "pupil_right_sd",
    "pupil_right_de_1", "pupil_right_de_2", "pupil_right_de_3", "pupil_right_de_4",
    "dispersion_x_mean_deg", "dispersion_x_sd_deg",
    "dispersion_y_mean_deg", "dispersion_y_sd_deg",
    "fixation_duration_mean_s", "fixation_duration_sd_s",
    "saccade_duration_mean_s", "saccade_duration_sd_s",
    "saccade_amplitude_mean_deg", "saccade_amplitude_sd_deg",
    "blink_rate_hz",
    "fixation_rate_hz", "fixation_duration_max_s", "dispersion_total_deg", "dispersion_max_deg",
    "saccade_rate_hz", "saccade_time_share", "saccade_path_deg_per_s", "saccade_latency_mean_s",
];

const PUPIL_BANDS_HZ: [[f64; 2]; 4] = [[0.0, 0.2], [0.2, 0.4], [0.4, 0.6], [0.6, 1.0]];
/// Zero-padding to this length puts four bins in the narrowest band.
const PUPIL_PADDED_S: f64 = 20.0;

fn mean_and_sd(values: &[f32]) -> [f32; 2] {
    let moments = Moments::of(values);
    [moments.mean() as f32, moments.sd() as f32]
}

/// The total of nothing is 0, where `sum` gives -0.
fn total(values: &[f32]) -> f32 {
    values.iter().fold(0.0, |total, value| total + value)
}

/// NaN without values.
fn largest(values: &[f32]) -> f32 {
    values.iter().copied().fold(f32::NAN, f32::max)
}

/// The values of [`NAMES`]. One that is not finite is undefined, like the mean of no saccades.
pub fn extract(eye: &Signal) -> Vec<f32> {
    let padded = eye.samples().max((PUPIL_PADDED_S * eye.rate_hz).round() as usize);
    let mut welch = Welch::new(eye.rate_hz, eye.samples(), padded);

    let mut out = Vec::with_capacity(NAMES.len());
    for pupil in eye.rows().take(2) {
        pupil_features(pupil, &mut welch, &mut out);
    }
    event_features(eye, &mut out);
    out
}

/// Appends one pupil's mean, spread, and differential entropy in each band.
fn pupil_features(samples: &[f32], welch: &mut Welch, out: &mut Vec<f32>) {
    let [mean, sd] = mean_and_sd(samples);
    out.extend([mean, sd]);

    // A spectrum needs every sample: gaps are bridged, and lost ends take the mean.
    let mut whole = samples.to_vec();
    bridge(&mut whole, usize::MAX);
    for sample in &mut whole {
        if sample.is_nan() {
            *sample = mean;
        }
    }

    let bands = PUPIL_BANDS_HZ.map(|[low_hz, high_hz]| welch.bins(low_hz, high_hz));
    let power = welch.power(&whole);
    out.extend(bands.map(|bins| differential(power[bins].iter().sum())));
}

/// Appends the features of fixations, saccades and blinks.
fn event_features(eye: &Signal, out: &mut Vec<f32>) {
    let events = EyeEvents::detect(eye);
    let seconds = |samples: usize| (samples as f64 / eye.rate_hz) as f32;
    let window_s = seconds(eye.samples());

    let fixation_s: Vec<f32> = events.fixations.iter().map(|run| seconds(run.len())).collect();
    let extents = events.fixations.iter().map(|run| events.dispersion_deg(run));
    let (x_deg, y_deg): (Vec<f32>, Vec<f32>) = extents.map(|[x, y]| (x, y)).unzip();
    let dispersions_deg: Vec<f32> = x_deg.iter().zip(&y_deg).map(|(x, y)| x + y).collect();

    let saccade_s: Vec<f32> = events.saccades.iter().map(|run| seconds(run.len())).collect();
    let amplitudes_deg: Vec<f32> =
        events.saccades.iter().map(|run| events.amplitude_deg(run)).collect();
    let latencies_s: Vec<f32> =
        events.saccades.windows(2).map(|pair| seconds(pair[1].start - pair[0].end)).collect();

    for values in [&x_deg, &y_deg, &fixation_s, &saccade_s, &amplitudes_deg] {
        out.extend(mean_and_sd(values));
    }
    out.extend([
        events.blinks.len() as f32 / window_s,
        fixation_s.len() as f32 / window_s,
        largest(&fixation_s),
        total(&dispersions_deg),
        largest(&dispersions_deg),
        saccade_s.len() as f32 / window_s,
        total(&saccade_s) / window_s,
        total(&amplitudes_deg) / window_s,
        Moments::of(&latencies_s).mean() as f32,
    ]);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::recording::eye::CHANNELS;

    #[test]
    fn planted_events_and_a_pupil_rhythm_are_measured() {
        // 250 Hz: 40 ms saccades of 5° at 1 s and 10° at 2 s, a blink at 3 s, and a pupil
        // that swings at 0.75 Hz.
        let ramp = |n: usize, start: usize| (n.saturating_sub(start) as f32 / 10.0).min(1.0);
        let pupil = |n: usize| 3.0 + 0.2 * (std::f32::consts::TAU * 0.75 * n as f32 / 250.0).sin();
        let channels: [&dyn Fn(usize) -> f32; 4] =
            [&pupil, &|_| f32::NAN, &|n| 5.0 * ramp(n, 250), &|n| 10.0 * ramp(n, 500)];
        let values = channels.iter().flat_map(|value| {
            (0..1000).map(|n| if (750..790).contains(&n) { f32::NAN } else { value(n) })
        });

        let features = extract(&Signal {
            channels: CHANNELS.map(String::from).into(),
            rate_hz: 250.0,
            values: values.collect(),
        });
        let get = |name: &str| features[NAMES.iter().position(|other| *other == name).unwrap()];
        assert_eq!(features.len(), NAMES.len());
        for (name, expected, tolerance) in [
            ("pupil_left_mean", 3.0, 0.02),
            ("saccade_amplitude_mean_deg", 7.5, 0.01),
            ("saccade_amplitude_sd_deg", 2.5, 0.01),
            ("saccade_duration_mean_s", 0.04, 0.005),
            ("saccade_latency_mean_s", 0.96, 0.005),
            ("saccade_rate_hz", 0.5, 0.0),
            ("saccade_path_deg_per_s", 3.75, 0.01),
            ("blink_rate_hz", 0.25, 0.0),
            ("fixation_rate_hz", 1.0, 0.0),
            ("fixation_duration_max_s", 1.0, 0.005),
        ] {
            assert!((get(name) - expected).abs() <= tolerance, "{name} is {}", get(name));
        }
        assert!(get("pupil_left_de_4") > get("pupil_left_de_1") + 2.0);
        assert!(get("pupil_right_mean").is_nan());
    }
}
