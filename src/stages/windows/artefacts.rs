//! The `ica` step: which independent components are of the eyes or the muscles.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::error::{Error, Result};
use crate::dsp::filter::Filter;
use crate::dsp::fir;
use crate::dsp::ica::{Component, decompose};
use crate::dsp::spectrum::Welch;
use crate::dsp::stats::{Moments, median};
use crate::engine::work::note::Noted;
use crate::lake::rows::row;
use crate::recording::positions::{Montage, Position};
use crate::recording::{Finding, electrodes, pieces};

use super::chain::Chain;

/// The components are fitted on at most this many pieces of this length, spread over the recording.
const PIECES: usize = 10;
const PIECE_S: f64 = 30.0;
/// Slow drifts would take up the components, so the fit sees nothing below this.
const HIGH_PASS_HZ: f64 = 1.0;
/// n components need this many times n² samples.
const SAMPLES_PER_WEIGHT: usize = 20;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Artefact {
    /// Blinks and eye movements.
    Ocular,
    /// Muscle activity.
    Muscular,
}

/// FastICA on each recording, and removal of the components that look like artefacts.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Ica {
    /// Default: both.
    pub remove: Vec<Artefact>,
    /// The most components to fit. Weaker directions are left as they are.
    pub components: usize,
}

impl Default for Ica {
    fn default() -> Self {
        Self { remove: vec![Artefact::Ocular, Artefact::Muscular], components: 32 }
    }
}

row! {
    /// `<stage>_ica`, of a `windows` stage with an `ica` step: one row per removed component.
    pub struct RemovedRow {
        recording_id: String,
        subject: String,
        /// From 0, by falling variance, among `components`.
        component: i32,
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
        /// Of log power over log frequency, from 7 Hz up to 45 Hz or the filter's edge; null if that is under 20 Hz.
        slope: Option<f32>,
    }
}

fn is_near_eyes([_, y, z]: Position) -> bool {
    y > 0.5 && z < 0.45
}

/// What the electrodes and the filters before the step allow to be seen.
struct View<'a> {
    names: Vec<&'a str>,
    positions: Vec<Option<Position>>,
    rate_hz: f64,
    top_hz: f64,
}

impl View<'_> {
    /// The slow share and the slope of a source's spectrum.
    fn spectrum(&self, source: &[f32]) -> (f32, Option<f32>) {
        let segment = ((2.0 * self.rate_hz) as usize).min(source.len());
        let mut welch = Welch::new(self.rate_hz, segment, segment);
        let [slow, all, fast] = [(1.0, 5.0), (1.0, 30.0), (7.0, self.top_hz.max(7.0))]
            .map(|(low, high)| welch.bins(low, high));
        let power = welch.power(source);
        let [x, y] = [
            fast.clone().map(|bin| (bin as f32).ln()).collect::<Vec<_>>(),
            power[fast].iter().map(|power| power.ln()).collect(),
        ];
        let slope =
            crate::dsp::stats::correlation(&x, &y) * Moments::of(&y).sd() / Moments::of(&x).sd();
        (
            power[slow].iter().sum::<f32>() / power[all].iter().sum::<f32>(),
            Some(slope as f32).filter(|slope| self.top_hz >= 20.0 && slope.is_finite()),
        )
    }

    /// The component's row, if it is an artefact.
    fn judge(
        &self,
        Component { pattern, source, .. }: &Component,
    ) -> Option<(Artefact, RemovedRow)> {
        let near = |at: usize| self.positions[at].is_some_and(is_near_eyes);
        let far: Vec<usize> =
            (0..pattern.len()).filter(|&at| !near(at) && pattern[at] != 0.0).collect();
        // The reference adds one value to the whole pattern.
        let offset = if far.len() >= 3 {
            median(far.iter().map(|&at| f64::from(pattern[at]))) as f32
        } else {
            0.0
        };
        let weights: Vec<f32> = pattern
            .iter()
            .map(|&weight| if weight == 0.0 { 0.0 } else { weight - offset })
            .collect();
        let mut order: Vec<usize> = (0..weights.len()).collect();
        order.sort_by(|&a, &b| weights[b].abs().total_cmp(&weights[a].abs()));
        let share = |of: &mut dyn Iterator<Item = usize>| {
            of.map(|at| weights[at].powi(2)).sum::<f32>()
                / weights.iter().map(|w| w * w).sum::<f32>()
        };
        let (eye_share, focus) = (
            share(&mut (0..weights.len()).filter(|&at| near(at))),
            share(&mut order.iter().copied().take(order.len().div_ceil(10))),
        );
        let strongest_on = |side: f32| {
            order
                .iter()
                .find(|&&at| near(at) && self.positions[at].is_some_and(|[x, ..]| x * side > 0.05))
                .map(|&at| weights[at])
        };
        let (balance, opposed) =
            strongest_on(-1.0).zip(strongest_on(1.0)).map_or((1.0, false), |(left, right)| {
                ((left / right).abs().min((right / left).abs()), left * right < 0.0)
            });
        let ((slow_share, slope), kurtosis) = (
            self.spectrum(source),
            source.iter().map(|value| value.powi(4)).sum::<f32>() / source.len() as f32 - 3.0,
        );

        // Blinks are rare and large, and reach both sides alike; a glance sideways drives the sides apart.
        let ocular = eye_share >= 0.5
            && slow_share >= 0.6
            && balance >= 0.3
            && if opposed { !far.is_empty() } else { kurtosis >= 2.0 };
        let muscular = slope.is_some_and(|slope| slope > -0.3)
            && focus >= 0.6
            && self.positions[order[0]].is_some_and(|[.., z]| z < 0.6);
        let (artefact, name) = if ocular {
            (Artefact::Ocular, "ocular")
        } else {
            muscular.then_some((Artefact::Muscular, "muscular"))?
        };
        let channel = electrodes::display(self.names[order[0]]);
        Some((
            artefact,
            RemovedRow {
                artefact: name.to_owned(),
                channel,
                eye_share,
                slow_share,
                kurtosis,
                slope,
                ..RemovedRow::default()
            },
        ))
    }
}

/// High-passed samples from all over the recording, end to end.
fn sample(chains: &[Chain]) -> Result<Vec<Vec<f32>>> {
    let (lanes, rate_hz) =
        ((0..chains[0].lanes.len()).collect::<Vec<_>>(), chains[0].lanes[0].rate_hz);
    let filter = Filter::new(
        fir::bandpass(rate_hz, Some(HIGH_PASS_HZ), None)
            .map_err(|why| Error::input("unsuitable_rate", why))?,
    );
    let all: Vec<_> = chains
        .iter()
        .flat_map(|chain| {
            pieces(chain.lanes[0].length, (PIECE_S * rate_hz) as usize)
                .map(move |range| (chain, range))
        })
        .collect();
    let mut channels = vec![Vec::new(); lanes.len()];
    for (chain, range) in all.iter().step_by(all.len().div_ceil(PIECES).max(1)) {
        let length = chain.lanes[0].length;
        for (channel, samples) in
            channels.iter_mut().zip((chain.read)(&lanes, filter.needs(range, length))?)
        {
            // A filter's rounding would bring a flat channel to life.
            let flat = samples
                .iter()
                .all(|&sample| (sample - samples[0]).abs() <= 1e-4 + 1e-6 * samples[0].abs());
            channel.extend(if flat {
                vec![0.0; range.len()]
            } else {
                filter.apply(&samples, range, length)
            });
        }
    }
    Ok(channels)
}

impl Ica {
    /// The components to take out of a recording's segments, and their rows. `top_hz` is the edge of any low-pass filter so far.
    pub(super) fn fit(
        &self,
        chains: &[Chain],
        montage: &Montage,
        top_hz: f64,
        findings: &mut Vec<Finding>,
    ) -> Result<Vec<(Component, RemovedRow)>> {
        let (names, rate_hz) = (
            chains[0].lanes.iter().map(|lane| lane.name.as_str()).collect::<Vec<_>>(),
            chains[0].lanes[0].rate_hz,
        );
        let positions: Vec<_> = names.iter().map(|name| montage.position(name)).collect();
        if 2 * positions.iter().flatten().count() < positions.len() {
            return Err(Error::input(
                "no_positions",
                "`ica` tells artefacts by where they are, and most electrodes have no known place; set the source's `positions`",
            ));
        } else if self.remove.contains(&Artefact::Ocular)
            && !positions.iter().flatten().any(|&position| is_near_eyes(position))
        {
            findings.push(Finding::warning(
                "ica_incomplete",
                "no electrode is near the eyes, so `ica` cannot tell ocular components",
            ));
        }
        let channels = sample(chains)?;
        let affordable = (channels[0].len() / SAMPLES_PER_WEIGHT).isqrt();
        if affordable < 2 {
            return Err(Error::input("too_short", "it is too short for `ica`"));
        }
        let (components, view) = (
            decompose(&channels, self.components.min(affordable)),
            View { names, positions, rate_hz, top_hz: top_hz.min(45.0).min(0.45 * rate_hz) },
        );
        let (count, total) = (
            components.len() as i32,
            channels.iter().map(|samples| Moments::of(samples).variance() as f32).sum::<f32>(),
        );
        let judged = |(at, component): (i32, Component)| {
            let (_, row) =
                view.judge(&component).filter(|(artefact, _)| self.remove.contains(artefact))?;
            let row = RemovedRow {
                component: at,
                components: count,
                variance_share: component.variance() / total,
                ..row
            };
            Some((Component { source: Vec::new(), ..component }, row))
        };
        Ok((0..).zip(components).filter_map(judged).collect())
    }
}

impl Noted for Vec<RemovedRow> {
    const KEY: &str = "removed";
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::stats::correlation;
    use crate::recording::positions::standard;
    use crate::stages::windows::chain::Lane;
    use crate::testing::noise;

    const NAMES: [&str; 16] = [
        "Fp1", "Fp2", "F7", "F3", "F4", "F8", "T7", "C3", "C4", "T8", "P7", "P3", "P4", "O1", "O2",
        "Cz",
    ];
    const LENGTH: usize = 120 * 200;

    /// A source as every electrode sees it, falling off with the distance from `centre`.
    fn spread(source: &[f32], centre: Position, reach: f32) -> Vec<Vec<f32>> {
        let squared = |name| {
            standard(name).unwrap().iter().zip(centre).map(|(a, b)| (a - b).powi(2)).sum::<f32>()
        };
        NAMES
            .iter()
            .map(|name| {
                source
                    .iter()
                    .map(|value| value * (-squared(name) / (reach * reach)).exp())
                    .collect()
            })
            .collect()
    }

    /// Under an average reference, with `Cz` flat.
    fn recorded(parts: &[Vec<Vec<f32>>]) -> Vec<Vec<f32>> {
        let sum =
            |channel: usize, at: usize| parts.iter().map(|part| part[channel][at]).sum::<f32>();
        let means: Vec<f32> = (0..LENGTH)
            .map(|at| (0..15).map(|channel| sum(channel, at)).sum::<f32>() / 15.0)
            .collect();
        (0..16)
            .map(|channel| {
                (0..LENGTH)
                    .map(|at| if channel == 15 { 0.0 } else { sum(channel, at) - means[at] })
                    .collect()
            })
            .collect()
    }

    #[test]
    fn a_planted_blink_and_muscle_go_and_alpha_stays() {
        let over_time = |value: &dyn Fn(f32) -> f32| {
            (0..LENGTH).map(|at| value(at as f32 / 200.0)).collect::<Vec<f32>>()
        };
        let blink = over_time(&|time| {
            200.0 * (-((time + 0.6 * (0.9 * time).sin()) % 3.7 - 1.0).powi(2) / 0.012).exp()
        });
        let alpha =
            over_time(&|time| 25.0 * (1.0 + 0.5 * (0.7 * time).sin()) * (63.0 * time).sin());
        let bursts = over_time(&|time| if time % 9.0 < 2.0 { 120.0 } else { 10.0 });
        let muscle: Vec<f32> =
            noise(LENGTH, 99).iter().zip(bursts).map(|(value, gain)| value * gain).collect();
        let background = |seed: u64| {
            noise(LENGTH, seed)
                .into_iter()
                .scan(0.0, |state: &mut f32, value| {
                    Some(std::mem::replace(state, 0.95 * *state + 3.0 * value))
                })
                .collect()
        };
        let brain = [(0..16).map(background).collect(), spread(&alpha, [0.0, -0.95, 0.3], 0.9)];
        let (eyes, temple) =
            (spread(&blink, [0.0, 1.0, 0.0], 0.7), spread(&muscle, [-1.0, 0.0, 0.2], 0.4));
        let mixed = recorded(&[&brain[..], &[eyes.clone(), temple.clone()]].concat());

        let lanes = NAMES
            .map(|name| Lane { name: name.to_owned(), rate_hz: 200.0, length: LENGTH })
            .to_vec();
        let read = |lanes: &[usize], range: std::ops::Range<usize>| {
            Ok(lanes.iter().map(|&lane| mixed[lane][range.clone()].to_vec()).collect())
        };
        let chain = Chain { lanes, start_s: 0.0, read: Box::new(read) };
        let removed = Ica::default()
            .fit(&[chain], &Montage::default(), f64::INFINITY, &mut Vec::new())
            .unwrap();
        assert_eq!(
            removed
                .iter()
                .map(|(_, row)| (row.artefact.as_str(), row.components))
                .collect::<Vec<_>>(),
            [("muscular", 14), ("ocular", 14)]
        );
        let cleaned = |mut channels: Vec<Vec<f32>>| {
            removed.iter().for_each(|(component, _)| component.subtract(&mut channels));
            channels
        };
        // The removal is linear, so what it does to each planted part can be seen alone.
        let power = |channels: &[Vec<f32>]| {
            channels.iter().map(|samples| Moments::of(samples).variance()).sum::<f64>()
        };
        let [blink_left, muscle_left] = [eyes, temple]
            .map(|part| recorded(&[part]))
            .map(|part| power(&cleaned(part.clone())) / power(&part));
        let (clean, truth) = (cleaned(mixed.clone()), recorded(&brain));
        let alpha_power = |samples: &[f32]| {
            Welch::new(200.0, 400, 400).power(samples)[16..26].iter().sum::<f32>()
        };
        let alpha_change = alpha_power(&clean[13]) / alpha_power(&mixed[13]) - 1.0;
        println!(
            "left of the blink {blink_left:.4}, of the muscle {muscle_left:.4}; occipital alpha changes by {alpha_change:.4}"
        );
        assert!(blink_left < 0.05 && muscle_left < 0.05 && alpha_change.abs() < 0.05);
        assert!(
            correlation(&clean[13], &truth[13]) > 0.98
                && clean[15].iter().all(|&sample| sample == 0.0)
        );
    }
}
