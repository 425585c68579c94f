//! The `interpolate` step: each bad channel becomes a weighted sum of the good ones.

use super::chain::Lane;
use crate::base::error::{Error, Result};
use crate::dsp::spline;
use crate::engine::cohort::Fault;
use crate::recording::positions::Montage;
use crate::recording::{Finding, Severity, electrodes};

/// A spline needs this many good channels, and no fewer than there are bad ones.
const MIN_GOOD: usize = 3;

/// The `interpolate` step for one recording.
#[derive(Default)]
pub struct Repair {
    /// The good lanes whose place is known.
    good: Vec<usize>,
    /// Each bad lane, with the weight of each good one.
    bad: Vec<(usize, Vec<f32>)>,
}

impl Repair {
    /// Repairs the lanes that have one of the `wanted` faults.
    pub fn new(
        lanes: &[Lane],
        faults: &[(String, Fault)],
        wanted: &[Fault],
        montage: &Montage,
        findings: &mut Vec<Finding>,
    ) -> Result<Self> {
        let faulty: Vec<String> = faults
            .iter()
            .filter(|(_, fault)| wanted.contains(fault))
            .map(|(name, _)| electrodes::canonical(name))
            .collect();
        let is_bad = |&lane: &usize| faulty.contains(&electrodes::canonical(&lanes[lane].name));
        let (bad, good): (Vec<usize>, Vec<usize>) = (0..lanes.len()).partition(is_bad);
        if bad.is_empty() {
            return Ok(Self::default());
        }

        let names: Vec<&str> = bad.iter().map(|&lane| lanes[lane].name.as_str()).collect();
        let names = names.join(", ");
        let place = |&lane: &usize| montage.position(&lanes[lane].name);
        let (good, good_places): (Vec<usize>, Vec<_>) =
            good.iter().filter_map(|lane| Some((*lane, place(lane)?))).unzip();
        let Some(bad_places) = bad.iter().map(place).collect::<Option<Vec<_>>>() else {
            let message = format!(
                "not all of its bad channels {names} have a known place; set the source's \
                 `positions`"
            );
            return Err(Error::input("unknown_position", message));
        };

        let enough = good.len() >= bad.len().max(MIN_GOOD);
        let Some(weights) = spline::weights(&good_places, &bad_places).filter(|_| enough) else {
            let count = good.len();
            let message = format!("its {count} good channels are too few to interpolate {names}");
            return Err(Error::input("too_many_bad", message));
        };

        let message = format!("these channels are interpolated: {names}");
        findings.push(Finding::new(Severity::Info, "interpolated", message));
        Ok(Self { good, bad: bad.into_iter().zip(weights).collect() })
    }

    pub fn apply(&self, signals: &mut [Vec<f32>]) {
        for (lane, weights) in &self.bad {
            let mut sums = vec![0.0; signals[*lane].len()];
            for (&good, weight) in self.good.iter().zip(weights) {
                for (sum, sample) in sums.iter_mut().zip(&signals[good]) {
                    *sum += weight * sample;
                }
            }
            signals[*lane] = sums;
        }
    }
}
