//! The `ica` step: which independent components are of the eyes or the muscles.
//!
//! Fixed rules judge each component by where it is on the scalp and by its spectrum. One that meets
//! neither rule stays.

use super::bad::BadStretches;
use super::chain::Chain;
use super::steps::{Artefact, Ica};
use crate::base::error::{Error, Result};
use crate::dsp::filter::Filter;
use crate::dsp::fir;
use crate::dsp::ica::{Component, decompose};
use crate::dsp::spectrum::Welch;
use crate::dsp::stats::{Moments, correlation, median};
use crate::engine::work::note::Noted;
use crate::lake::rows::row;
use crate::recording::positions::{Montage, Position};
use crate::recording::{Finding, electrodes};

/// The components are fitted on at most this many pieces of this length, spread over the recording.
const PIECES: usize = 10;
const PIECE_S: f64 = 30.0;
/// Slow drifts would take up the components, so the fit sees nothing below this.
const HIGH_PASS_HZ: f64 = 1.0;
/// n components need this many times n² samples.
const SAMPLES_PER_WEIGHT: usize = 20;

row! {
    /// `<stage>_ica`, of a `windows` stage with an `ica` step: one row per removed component.
    pub struct RemovedRow {
        recording_id: String,
        subject: String,
        /// From 0, by falling variance, among `components`.
        component: i32,
        /// How many components the recording was separated into.
        components: i32,
        /// `ocular` or `muscular`.
        artefact: String,
        /// Of the recording's variance above 1 Hz.
        variance_share: f32,
        /// Where it is strongest.
        channel: String,
        /// The share of its variance in the electrodes around the eyes.
        eye_share: f32,
        /// The share of its power from 1 to 30 Hz that lies below 5 Hz.
        slow_share: f32,
        /// Excess kurtosis.
        kurtosis: f32,
        /// Of log power over log frequency, from 7 Hz up to 45 Hz or the filter's edge; null if
        /// that is under 20 Hz.
        slope: Option<f32>,
    }
}

impl Noted for Vec<RemovedRow> {
    const KEY: &str = "removed";
}

fn is_near_eyes([_, y, z]: Position) -> bool {
    y > 0.5 && z < 0.45
}

/// Where a component is on the scalp.
struct Topography {
    /// The lane in which it is strongest.
    peak: usize,
    /// Whether that electrode is known to be low on the head.
    peak_is_low: bool,
    /// The share of its variance around the eyes.
    eye_share: f32,
    /// The share of its variance in the strongest tenth of the electrodes.
    focus: f32,
    /// Of its strongest weights by the left and the right eye, the smaller over the larger.
    balance: f32,
    /// Whether those two have opposite signs.
    opposed: bool,
    /// Whether it reaches any electrode away from the eyes.
    reaches_far: bool,
}

impl Topography {
    fn of(pattern: &[f32], positions: &[Option<Position>]) -> Self {
        let near = |at: usize| positions[at].is_some_and(is_near_eyes);
        let far: Vec<usize> =
            (0..pattern.len()).filter(|&at| !near(at) && pattern[at] != 0.0).collect();

        // The reference adds one value to the whole pattern.
        let offset = if far.len() >= 3 {
            median(far.iter().map(|&at| f64::from(pattern[at]))) as f32
        } else {
            0.0
        };
        let shifted = |&weight: &f32| if weight == 0.0 { 0.0 } else { weight - offset };
        let weights: Vec<f32> = pattern.iter().map(shifted).collect();
        let mut by_strength: Vec<usize> = (0..weights.len()).collect();
        by_strength.sort_by(|&a, &b| weights[b].abs().total_cmp(&weights[a].abs()));

        let total: f32 = weights.iter().map(|weight| weight * weight).sum();
        let share =
            |lanes: &[usize]| lanes.iter().map(|&at| weights[at].powi(2)).sum::<f32>() / total;
        let around_eyes: Vec<usize> = (0..weights.len()).filter(|&at| near(at)).collect();

        let strongest_by_eye = |side: f32| {
            let on_side = |at: usize| positions[at].is_some_and(|[x, ..]| x * side > 0.05);
            by_strength.iter().find(|&&at| near(at) && on_side(at)).map(|&at| weights[at])
        };
        let eyes = strongest_by_eye(-1.0).zip(strongest_by_eye(1.0));

        let peak = by_strength[0];
        Self {
            peak,
            peak_is_low: positions[peak].is_some_and(|[.., z]| z < 0.6),
            eye_share: share(&around_eyes),
            focus: share(&by_strength[..by_strength.len().div_ceil(10)]),
            balance: eyes
                .map_or(1.0, |(left, right)| (left / right).abs().min((right / left).abs())),
            opposed: eyes.is_some_and(|(left, right)| left * right < 0.0),
            reaches_far: !far.is_empty(),
        }
    }
}

/// What a component does over time. [`RemovedRow`] describes the fields.
struct Activity {
    slow_share: f32,
    slope: Option<f32>,
    kurtosis: f32,
}

impl Activity {
    /// `source` has unit variance, and its spectrum is of use up to `top_hz`.
    fn of(source: &[f32], rate_hz: f64, top_hz: f64) -> Self {
        let segment = ((2.0 * rate_hz) as usize).min(source.len());
        let mut welch = Welch::new(rate_hz, segment, segment);
        let slow = welch.bins(1.0, 5.0);
        let all = welch.bins(1.0, 30.0);
        let fast = welch.bins(7.0, top_hz.max(7.0));
        let power = welch.power(source);

        let log_bins: Vec<f32> = fast.clone().map(|bin| (bin as f32).ln()).collect();
        let log_power: Vec<f32> = power[fast].iter().map(|power| power.ln()).collect();
        let slope = correlation(&log_bins, &log_power) * Moments::of(&log_power).sd()
            / Moments::of(&log_bins).sd();

        let fourth_powers: f32 = source.iter().map(|value| value.powi(4)).sum();
        Self {
            slow_share: power[slow].iter().sum::<f32>() / power[all].iter().sum::<f32>(),
            slope: Some(slope as f32).filter(|slope| top_hz >= 20.0 && slope.is_finite()),
            kurtosis: fourth_powers / source.len() as f32 - 3.0,
        }
    }
}

fn judge(topography: &Topography, activity: &Activity) -> Option<Artefact> {
    // Blinks are rare and large, and reach both sides alike; a glance sideways drives the sides
    // apart.
    let blink = !topography.opposed && activity.kurtosis >= 2.0;
    let glance = topography.opposed && topography.reaches_far;
    let by_both_eyes = topography.eye_share >= 0.5 && topography.balance >= 0.3;
    if by_both_eyes && activity.slow_share >= 0.6 && (blink || glance) {
        return Some(Artefact::Ocular);
    }

    let flat_spectrum = activity.slope.is_some_and(|slope| slope > -0.3);
    let muscular = flat_spectrum && topography.focus >= 0.6 && topography.peak_is_low;
    muscular.then_some(Artefact::Muscular)
}

fn is_flat(samples: &[f32]) -> bool {
    samples.iter().all(|&sample| (sample - samples[0]).abs() <= 1e-4 + 1e-6 * samples[0].abs())
}

/// High-passed samples from all over the recording but its bad stretches, end to end.
fn sample(chains: &[Chain], bad: &BadStretches) -> Result<Vec<Vec<f32>>> {
    let lanes = chains[0].all_lanes();
    let rate_hz = chains[0].lanes[0].rate_hz;
    let taps = fir::bandpass(rate_hz, Some(HIGH_PASS_HZ), None)
        .map_err(|why| Error::input("unsuitable_rate", why))?;
    let filter = Filter::new(taps);

    let mut all = Vec::new();
    for chain in chains {
        let ranges = bad.good_pieces(chain, 0, (PIECE_S * rate_hz) as usize);
        all.extend(ranges.into_iter().map(|range| (chain, range)));
    }

    let mut channels = vec![Vec::new(); lanes.len()];
    for (chain, range) in all.iter().step_by(all.len().div_ceil(PIECES).max(1)) {
        let length = chain.lanes[0].length;
        let signals = (chain.read)(&lanes, filter.needs(range, length))?;
        for (channel, samples) in channels.iter_mut().zip(signals) {
            // A filter's rounding would bring a flat channel to life.
            if is_flat(&samples) {
                channel.resize(channel.len() + range.len(), 0.0);
            } else {
                channel.extend(filter.apply(&samples, range, length));
            }
        }
    }
    Ok(channels)
}

fn check_positions(
    ica: &Ica,
    positions: &[Option<Position>],
    findings: &mut Vec<Finding>,
) -> Result<()> {
    if 2 * positions.iter().flatten().count() < positions.len() {
        let message = "`ica` tells artefacts by where they are, and most electrodes have no known \
                       place; set the source's `positions`";
        return Err(Error::input("no_positions", message));
    }

    let sees_eyes = positions.iter().flatten().any(|&position| is_near_eyes(position));
    if ica.remove.contains(&Artefact::Ocular) && !sees_eyes {
        let message = "no electrode is near the eyes, so `ica` cannot tell ocular components";
        findings.push(Finding::warning("ica_incomplete", message));
    }
    Ok(())
}

/// The components to take out of a recording's segments, and their rows, which do not yet name the
/// recording. `low_pass_hz` is the edge of any low-pass filter so far.
pub fn find(
    ica: &Ica,
    chains: &[Chain],
    bad: &BadStretches,
    montage: &Montage,
    low_pass_hz: f64,
    findings: &mut Vec<Finding>,
) -> Result<Vec<(Component, RemovedRow)>> {
    let lanes = &chains[0].lanes;
    let positions: Vec<_> = lanes.iter().map(|lane| montage.position(&lane.name)).collect();
    check_positions(ica, &positions, findings)?;

    let channels = sample(chains, bad)?;
    let affordable = (channels[0].len() / SAMPLES_PER_WEIGHT).isqrt();
    if affordable < 2 {
        return Err(Error::input("too_short", "it is too short for `ica`"));
    }
    let components = decompose(&channels, ica.components.min(affordable));

    let count = components.len() as i32;
    let variance: f32 = channels.iter().map(|samples| Moments::of(samples).variance() as f32).sum();
    let rate_hz = lanes[0].rate_hz;
    let top_hz = low_pass_hz.min(45.0).min(0.45 * rate_hz);

    let mut removed = Vec::new();
    for (at, component) in (0..).zip(components) {
        let topography = Topography::of(&component.pattern, &positions);
        let activity = Activity::of(&component.source, rate_hz, top_hz);
        let verdict = judge(&topography, &activity);
        let Some(artefact) = verdict.filter(|artefact| ica.remove.contains(artefact)) else {
            continue;
        };

        let row = RemovedRow {
            component: at,
            components: count,
            artefact: artefact.name().to_owned(),
            variance_share: component.variance() / variance,
            channel: electrodes::display(&lanes[topography.peak].name),
            eye_share: topography.eye_share,
            slow_share: activity.slow_share,
            kurtosis: activity.kurtosis,
            slope: activity.slope,
            ..RemovedRow::default()
        };
        removed.push((Component { source: Vec::new(), ..component }, row));
    }
    Ok(removed)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::recording::positions::standard;
    use crate::stages::windows::chain::Lane;
    use crate::testing::noise;

    const NAMES: [&str; 16] = [
        "Fp1", "Fp2", "F7", "F3", "F4", "F8", "T7", "C3", "C4", "T8", "P7", "P3", "P4", "O1", "O2",
        "Cz",
    ];
    const LENGTH: usize = 120 * 200;
    const RATE_HZ: f64 = 200.0;
    const O1: usize = 13;
    const CZ: usize = 15;

    type Channels = Vec<Vec<f32>>;

    fn over_time(value: impl Fn(f32) -> f32) -> Vec<f32> {
        (0..LENGTH).map(|at| value(at as f32 / RATE_HZ as f32)).collect()
    }

    /// A source as every electrode sees it, falling off with the distance from `centre`.
    fn spread(source: &[f32], centre: Position, reach: f32) -> Channels {
        let seen_at = |name: &&str| {
            let place = standard(name).unwrap();
            let squared: f32 = place.iter().zip(centre).map(|(a, b)| (a - b).powi(2)).sum();
            let gain = (-squared / (reach * reach)).exp();
            source.iter().map(|value| value * gain).collect()
        };
        NAMES.iter().map(seen_at).collect()
    }

    /// The sum of the parts under an average reference, with `Cz` flat.
    fn recorded(parts: &[Channels]) -> Channels {
        let sum =
            |channel: usize, at: usize| parts.iter().map(|part| part[channel][at]).sum::<f32>();
        let mean = |at: usize| (0..CZ).map(|channel| sum(channel, at)).sum::<f32>() / CZ as f32;
        let means: Vec<f32> = (0..LENGTH).map(mean).collect();

        let referenced = |channel| (0..LENGTH).map(|at| sum(channel, at) - means[at]).collect();
        let mut channels: Channels = (0..CZ).map(referenced).collect();
        channels.push(vec![0.0; LENGTH]);
        channels
    }

    /// Slow noise of its own in each channel, and an alpha rhythm at the back of the head.
    fn brain() -> [Channels; 2] {
        let background = |seed: u64| {
            let step = |state: &mut f32, value: f32| {
                Some(std::mem::replace(state, 0.95 * *state + 3.0 * value))
            };
            noise(LENGTH, seed).into_iter().scan(0.0, step).collect()
        };
        let alpha = over_time(|time| 25.0 * (1.0 + 0.5 * (0.7 * time).sin()) * (63.0 * time).sin());
        [(0..16).map(background).collect(), spread(&alpha, [0.0, -0.95, 0.3], 0.9)]
    }

    fn blinks() -> Channels {
        let source = over_time(|time| {
            200.0 * (-((time + 0.6 * (0.9 * time).sin()) % 3.7 - 1.0).powi(2) / 0.012).exp()
        });
        spread(&source, [0.0, 1.0, 0.0], 0.7)
    }

    /// Bursts of white noise at the left temple.
    fn muscle() -> Channels {
        let bursts = over_time(|time| if time % 9.0 < 2.0 { 120.0 } else { 10.0 });
        let source: Vec<f32> =
            noise(LENGTH, 99).iter().zip(bursts).map(|(value, gain)| value * gain).collect();
        spread(&source, [-1.0, 0.0, 0.2], 0.4)
    }

    fn artefacts_of(channels: &Channels) -> Vec<(Component, RemovedRow)> {
        let lane = |name: &str| Lane { name: name.to_owned(), rate_hz: RATE_HZ, length: LENGTH };
        let read = |lanes: &[usize], range: std::ops::Range<usize>| {
            Ok(lanes.iter().map(|&lane| channels[lane][range.clone()].to_vec()).collect())
        };
        let chain = Chain { lanes: NAMES.map(lane).to_vec(), start_s: 0.0, read: Box::new(read) };
        find(
            &Ica::default(),
            &[chain],
            &BadStretches::default(),
            &Montage::default(),
            f64::INFINITY,
            &mut Vec::new(),
        )
        .unwrap()
    }

    fn power(channels: &Channels) -> f64 {
        channels.iter().map(|samples| Moments::of(samples).variance()).sum()
    }

    fn alpha_power(samples: &[f32]) -> f32 {
        Welch::new(RATE_HZ, 400, 400).power(samples)[16..26].iter().sum()
    }

    #[test]
    fn a_planted_blink_and_muscle_go_and_alpha_stays() {
        let brain = brain();
        let mixed = recorded(&[&brain[..], &[blinks(), muscle()]].concat());

        let removed = artefacts_of(&mixed);
        let kinds: Vec<_> =
            removed.iter().map(|(_, row)| (row.artefact.as_str(), row.components)).collect();
        assert_eq!(kinds, [("muscular", 14), ("ocular", 14)]);

        let cleaned = |mut channels: Channels| {
            for (component, _) in &removed {
                component.subtract(&mut channels);
            }
            channels
        };
        // The removal is linear, so what it does to each planted part can be seen alone.
        for (name, part) in [("blink", blinks()), ("muscle", muscle())] {
            let part = recorded(&[part]);
            let left = power(&cleaned(part.clone())) / power(&part);
            println!("left of the {name}: {left:.4}");
            assert!(left < 0.05);
        }

        let clean = cleaned(mixed.clone());
        let alpha_change = alpha_power(&clean[O1]) / alpha_power(&mixed[O1]) - 1.0;
        println!("occipital alpha changes by {alpha_change:.4}");
        assert!(alpha_change.abs() < 0.05);
        assert!(correlation(&clean[O1], &recorded(&brain)[O1]) > 0.98);
        assert!(clean[CZ].iter().all(|&sample| sample == 0.0));
    }
}
