//! Bad channels and missing samples, filled in from their neighbours.

use super::chain::Lane;
use crate::base::error::{Error, Result};
use crate::dsp::{gaps, spline};
use crate::engine::cohort::Fault;
use crate::recording::positions::Montage;
use crate::recording::{Finding, Severity, electrodes};

/// A line across each gap, and the nearest sample at the edges. A filter would spread one missing sample over all.
pub fn bridged(mut samples: Vec<f32>) -> Vec<f32> {
    if samples.iter().fold(false, |any, sample| any | sample.is_nan()) {
        gaps::bridge(&mut samples, usize::MAX);
        let mut nearest = samples.iter().copied().find(|sample| !sample.is_nan()).unwrap_or(0.0);
        samples
            .iter_mut()
            .for_each(|sample| if sample.is_nan() { *sample = nearest } else { nearest = *sample });
    }
    samples
}

/// The `interpolate` step for one recording.
#[derive(Default)]
pub struct Repair {
    good: Vec<usize>,
    /// Each bad lane, with the weight of each good one.
    bad: Vec<(usize, Vec<f32>)>,
}

impl Repair {
    pub fn new(
        lanes: &[Lane],
        faults: &[(String, Fault)],
        wanted: &[Fault],
        montage: &Montage,
        findings: &mut Vec<Finding>,
    ) -> Result<Self> {
        let faulty = Vec::from_iter(
            faults
                .iter()
                .filter(|(_, fault)| wanted.contains(fault))
                .map(|(name, _)| electrodes::canonical(name)),
        );
        let (bad, good): (Vec<usize>, Vec<usize>) = (0..lanes.len())
            .partition(|&lane| faulty.contains(&electrodes::canonical(&lanes[lane].name)));
        let place = |&lane: &usize| montage.position(&lanes[lane].name);
        let (good, from): (Vec<usize>, Vec<_>) =
            good.iter().filter_map(|lane| Some((*lane, place(lane)?))).unzip();
        let (names, to) = (
            Vec::from_iter(bad.iter().map(|&lane| lanes[lane].name.as_str())).join(", "),
            bad.iter().map(place).collect::<Option<Vec<_>>>(),
        );
        let to = to.ok_or_else(|| {
            Error::input(
                "unknown_position",
                format!("not all of its bad channels {names} have a known place; set the source's `positions`"),
            )
        })?;
        if bad.is_empty() {
            return Ok(Self::default());
        }
        let too_many = || {
            Error::input(
                "too_many_bad",
                format!("its {} good channels are too few to interpolate {names}", good.len()),
            )
        };
        let weights = spline::weights(&from, &to)
            .filter(|_| good.len() >= bad.len().max(3))
            .ok_or_else(too_many)?;
        findings.push(Finding::new(
            Severity::Info,
            "interpolated",
            format!("these channels are interpolated: {names}"),
        ));
        Ok(Self { good, bad: bad.into_iter().zip(weights).collect() })
    }

    pub fn apply(&self, signals: &mut [Vec<f32>]) {
        for (lane, weights) in &self.bad {
            let mut sums = vec![0.0; signals[*lane].len()];
            for (&good, weight) in self.good.iter().zip(weights) {
                sums.iter_mut()
                    .zip(&signals[good])
                    .for_each(|(sum, sample)| *sum += weight * sample);
            }
            signals[*lane] = sums;
        }
    }
}
