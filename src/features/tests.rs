//! The families against the tools that define them, and on signals with planted values.

use super::aperiodic::Fit;
use super::connectivity::CrossSpectra;
use super::eeg::Extractor;
use super::*;
use crate::recording::Signal;
use crate::testing::{assert_close, assert_within, noise, reference};

fn measures(families: &[Family]) -> Measures {
    let families = families.to_vec();
    Measures { families, bands: default_bands(), fit_range_hz: [2.0, 40.0], ..Measures::default() }
}

fn signal(channels: &[&str], rate_hz: f64, values: &[f32]) -> Signal {
    let channels = channels.iter().map(|&name| name.to_owned()).collect();
    Signal { channels, rate_hz, values: values.to_vec() }
}

fn extract(families: &[Family], rate_hz: f64, samples: &[f32]) -> Vec<f32> {
    let measures = measures(families);
    let window = signal(&["Cz"], rate_hz, samples);
    let mut extractor = Extractor::new(&measures, &window, &[]);
    extractor.add(&window);

    let mut values = Vec::new();
    extractor.extract(0, &mut values);
    values
}

#[test]
fn features_agree_with_scipy() {
    let expected = reference("signals");
    let families = [
        Family::BandPower,
        Family::RelativePower,
        Family::DifferentialEntropy,
        Family::Hjorth,
        Family::SpectralEntropy,
    ];
    for (name, rate_hz, samples) in
        [("features_4s", 256.0, 1024), ("features_odd", 127.5, 700), ("features_1s", 256.0, 256)]
    {
        let values = extract(&families, rate_hz, &expected.floats("input")[..samples]);
        assert_eq!(values.len(), 19);

        let ratios: Vec<f32> =
            values.iter().zip(expected.floats(name)).map(|(ours, theirs)| ours / theirs).collect();
        assert_within(&ratios, &[1.0; 19], 1e-4);
    }
}

#[test]
fn couplings_agree_with_scikit_learn_and_numpy() {
    let expected = reference("signals");
    let input = expected.floats("input");

    let values = extract(&[Family::MutualInformation], 256.0, &input[..1024]);
    assert_close(&values, &expected.floats("mutual_information"), 1e-3);

    let found = coupling::correlations(&Signal {
        channels: ["a", "b", "flat"].map(String::from).into(),
        rate_hz: 256.0,
        values: [&input[..2048], &[7.0; 1024]].concat(),
    });
    let r = expected.floats("pearson")[0];
    assert_close(&found, &[1.0, r, 0.0, r, 1.0, 0.0, 0.0, 0.0, 0.0], 1e-5);
}

#[test]
fn a_flat_channel_has_no_power_and_no_entropy() {
    let families = [Family::BandPower, Family::DifferentialEntropy];
    let values = extract(&families, 200.0, &[123.456; 800]);

    let (power, entropy) = values.split_at(5);
    assert_eq!(power, [0.0; 5]);
    assert_eq!(entropy.iter().map(|value| value.is_finite()).collect::<Vec<_>>(), [false; 5]);
}

/// Each column of some families, pooled over `windows`, with a value for each channel.
fn pooled(families: &[Family], windows: &[Signal]) -> IndexMap<String, Vec<f32>> {
    let measures = Measures { min_windows: Some(1), ..measures(families) };
    let mut extractor = Extractor::new(&measures, &windows[0], &[]);
    windows.iter().for_each(|window| extractor.add(window));

    let mut values = Vec::new();
    for channel in 0..windows[0].channels.len() {
        extractor.extract(channel, &mut values);
    }
    let names = measures.columns(Modality::Eeg);
    let column = |at: usize| values.iter().skip(at).step_by(names.len()).copied().collect();
    names.iter().enumerate().map(|(at, name)| (name.clone(), column(at))).collect()
}

fn reference_windows() -> Vec<Signal> {
    let values = reference("markers").floats("eeg");
    values.chunks(3 * 400).map(|values| signal(&["F3", "F4", "Cz"], 100.0, values)).collect()
}

#[test]
fn the_model_of_a_spectrum_agrees_with_specparam() {
    let expected = reference("markers");
    let found = pooled(&[Family::AlphaPeak, Family::Aperiodic], &reference_windows());
    assert_eq!(found.len(), 12);
    for (name, values) in found {
        assert_close(&values, &expected.floats(&name), 0.01);
    }
}

#[test]
fn complexity_agrees_with_antropy_and_asymmetry_with_scipy() {
    let expected = reference("markers");
    let found = pooled(&[Family::Complexity, Family::Asymmetry], &reference_windows());
    assert_eq!(found.len(), 10);
    for (name, values) in found {
        let own = if name.starts_with("asymmetry") { &values[1..2] } else { &values };
        assert_within(own, &expected.floats(&name), 1e-5);
    }
}

#[test]
fn connectivity_agrees_with_mne_connectivity() {
    let windows = reference_windows();
    let mut spectra = CrossSpectra::new(&default_bands(), &windows[0]);
    windows.iter().for_each(|window| spectra.add(window));

    let expected = reference("markers");
    let links: Vec<_> =
        spectra.links().flatten().map(|at| [at.coherence, at.plv, at.wpli]).collect();
    for (at, name) in ["coherence", "plv", "wpli"].into_iter().enumerate() {
        let found: Vec<f32> = links.iter().map(|link| link[at]).collect();
        assert_within(&found, &expected.floats(name), 1e-4);
    }
}

#[test]
fn a_voice_agrees_with_praat_and_librosa() {
    let expected = reference("markers");
    let sound = expected.floats("voice");
    for (name, value) in voice_quality::NAMES.iter().zip(voice_quality::extract(&sound, 8000.0)) {
        assert_close(&[value], &expected.floats(name), 0.03);
    }

    let cepstrum: Vec<f32> =
        mfcc::columns().iter().flat_map(|name| expected.floats(name)).collect();
    assert_within(&mfcc::extract(&sound, 8000.0), &cepstrum, 1e-2);
}

#[test]
fn a_planted_power_law_and_peak_are_recovered_and_no_peak_is_made_up() {
    let power = |height: f32| -> Vec<f32> {
        let level = |hz: f32| 1.2 - 1.7 * hz.log10() + height * (-(hz - 9.3).powi(2) / 2.0).exp();
        (0..100).map(|bin| 0.5 * 10_f32.powf(level(0.5 * bin as f32))).collect()
    };

    let with_peak = power(0.8);
    let fit = Fit::new(&with_peak, 0.5, [2.0, 40.0]).unwrap();
    assert_within(&[fit.model.offset, fit.model.exponent], &[1.2, 1.7], 0.02);
    assert_within(&alpha_peak::highest(&fit), &[9.3, 0.78, 2.0], 0.05);

    let without = power(0.0);
    assert!(alpha_peak::highest(&Fit::new(&without, 0.5, [2.0, 40.0]).unwrap())[0].is_nan());
    assert!(Fit::new(&without, 0.5, [2.0, 60.0]).is_none());
}

#[test]
fn white_noise_has_the_complexity_that_theory_gives_it() {
    let found = extract(&[Family::Complexity], 200.0, &noise(3000, 1));

    // Two uniform samples lie within 0.2 standard deviations of each other with a chance of 0.112.
    assert_within(&found, &[2.0, 1.0, -0.112_f32.ln(), 1.0, 0.5], 0.07);
}

#[test]
fn planted_jitter_and_shimmer_are_recovered() {
    // By chance, a period has 79 or 81 samples, and its pulse an amplitude of 0.95 or 1.05.
    let mut sound: Vec<f32> = noise(8000, 2).iter().map(|value| 0.002 * value).collect();
    let turns = noise(97, 3);
    let mut place = 100.0;
    let mut planted = Vec::new();
    for turn in turns {
        let size = 1.0 + 0.05 * turn.signum();
        for (at, sample) in sound[place as usize - 20..][..40].iter_mut().enumerate() {
            let off = at as f32 - 20.0;
            *sample += size * (-off * off / 50.0).exp() * (off / 3.0).cos();
        }
        planted.push(turn.signum());
        place += 80.0 + turn.signum();
    }

    let changes = planted.array_windows().filter(|[a, b]| a != b).count() as f32 / 96.0;
    let [jitter, shimmer, _] = voice_quality::extract(&sound, 8000.0);
    assert_close(&[jitter], &[changes * 2.0 / 80.0], 0.08);
    assert_close(&[shimmer], &[changes * 0.1], 0.08);
}

#[test]
fn planted_noise_gives_its_harmonics_to_noise_ratio() {
    // A sine of power 1/2, and noise of a hundredth of that.
    let sample = |(at, noise): (usize, f32)| (at as f32 / 8.0).sin() + 0.015_f32.sqrt() * noise;
    let sound: Vec<f32> = noise(4000, 4).into_iter().enumerate().map(sample).collect();
    assert_within(&[voice_quality::extract(&sound, 8000.0)[2]], &[20.0], 1.0);
}

#[test]
fn silence_and_a_sound_shorter_than_a_frame_have_no_voice() {
    for sound in [vec![0.0; 2000], noise(80, 5)] {
        assert!(voice_quality::extract(&sound, 8000.0).iter().all(|value| value.is_nan()));
    }
    assert!(mfcc::extract(&[0.0; 2000], 8000.0).iter().all(|value| value.is_nan()));
}
