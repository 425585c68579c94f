//! Signals with missing (NaN) samples: finding the gaps, bridging them, and reading between
//! samples. Nothing is extrapolated beyond the first or the last sample that is there.

use std::ops::Range;

/// The maximal runs of consecutive items that are true.
pub fn runs(flags: impl IntoIterator<Item = bool>) -> Vec<Range<usize>> {
    let mut runs: Vec<Range<usize>> = Vec::new();
    for (index, _) in flags.into_iter().enumerate().filter(|(_, flag)| *flag) {
        match runs.last_mut() {
            Some(run) if run.end == index => run.end += 1,
            _ => runs.push(index..index + 1),
        }
    }
    runs
}

/// Draws a line across each gap of at most `longest` samples that has a sample on both sides.
pub fn bridge(samples: &mut [f32], longest: usize) {
    for gap in runs(samples.iter().map(|sample| sample.is_nan())) {
        if gap.len() > longest || gap.start == 0 || gap.end == samples.len() {
            continue;
        }

        let before = samples[gap.start - 1];
        let after = samples[gap.end];
        let steps = gap.len() as f32 + 1.0;
        for (step, sample) in (1..).zip(&mut samples[gap]) {
            *sample = before + (after - before) * step as f32 / steps;
        }
    }
}

/// The value at a fractional index, by linear interpolation. It is missing if the nearest sample
/// is, so a gap keeps its width.
pub fn interpolate(samples: &[f32], position: f64) -> f32 {
    let at = |index: f64| {
        if index < 0.0 {
            return f32::NAN;
        }
        samples.get(index as usize).copied().unwrap_or(f32::NAN)
    };

    let before = at(position.floor());
    let after = at(position.ceil());
    let between = before + (after - before) * position.fract() as f32;
    if between.is_nan() { at(position.round()) } else { between }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NAN: f32 = f32::NAN;

    #[test]
    fn only_short_inner_gaps_are_bridged() {
        let mut samples = [NAN, 1.0, NAN, 3.0, NAN, NAN, 9.0];
        bridge(&mut samples, 1);
        assert_eq!(format!("{samples:?}"), "[NaN, 1.0, 2.0, 3.0, NaN, NaN, 9.0]");
    }

    #[test]
    fn interpolation_neither_widens_nor_closes_a_gap() {
        let values = [-0.6, 0.25, 1.4, 1.6, 2.6, 3.6]
            .map(|position| interpolate(&[0.0, 4.0, NAN, 8.0], position));
        assert_eq!(format!("{values:?}"), "[NaN, 1.0, 4.0, NaN, 8.0, NaN]");
    }
}
