//! Windowed-sinc filter design. Band-pass and notch taps are those of MNE's defaults.
//!
//! Every filter is symmetric and of odd length, so it can be applied without a shift in time.

use std::f64::consts::PI;

/// A Hamming-window filter needs this many periods of its transition width.
const HAMMING_LENGTH: f64 = 3.3;
/// Longer filters are refused: at 2 kHz this still allows a 0.002 Hz high-pass.
const MAX_TAPS: f64 = 4e6;

/// A low-pass of odd length with unit gain at 0 Hz. `cutoff` is in cycles per sample, and `window`
/// is evaluated on -1 to 1.
pub fn lowpass(length: usize, cutoff: f64, window: impl Fn(f64) -> f64) -> Vec<f64> {
    let half = (length / 2) as f64;
    let tap = |index: usize| {
        let x = index as f64 - half;
        if x == 0.0 {
            2.0 * cutoff * window(0.0)
        } else {
            (2.0 * PI * cutoff * x).sin() / (PI * x) * window(x / half)
        }
    };
    let taps: Vec<f64> = (0..length).map(tap).collect();

    let gain: f64 = taps.iter().sum();
    taps.into_iter().map(|tap| tap / gain).collect()
}

/// One transition of a frequency response. The gain falls by `drop` (1 or -1) across it.
struct Edge {
    centre_hz: f64,
    width_hz: f64,
    drop: f64,
}

/// The Hamming window, on -1 to 1.
fn hamming(x: f64) -> f64 {
    0.54 + 0.46 * (PI * x).cos()
}

/// Adds one low-pass per edge to the gain at the top of the spectrum.
fn design(rate_hz: f64, top_gain: f64, edges: &[Edge]) -> Result<Vec<f64>, String> {
    let exact_length = |edge: &Edge| HAMMING_LENGTH * rate_hz / edge.width_hz;
    let longest = edges.iter().map(exact_length).fold(1.0, f64::max);
    if longest > MAX_TAPS {
        return Err(format!(
            "the filter would need {longest:.0} taps at {rate_hz} Hz; \
             move its edge away from 0 Hz and from half the rate"
        ));
    }

    // `| 1` rounds a length up to an odd one.
    let mut taps = vec![0.0; longest.ceil() as usize | 1];
    let middle = taps.len() / 2;
    taps[middle] = top_gain;
    for edge in edges {
        let length = exact_length(edge).round_ties_even() as usize | 1;
        let part = lowpass(length, edge.centre_hz / rate_hz, hamming);
        for (tap, part) in taps[middle - length / 2..].iter_mut().zip(part) {
            *tap += edge.drop * part;
        }
    }
    Ok(taps)
}

fn below_nyquist(frequency_hz: f64, rate_hz: f64) -> Result<(), String> {
    if frequency_hz < rate_hz / 2.0 {
        return Ok(());
    }
    Err(format!(
        "a filter edge at {frequency_hz} Hz is not below half the sampling rate of {rate_hz} Hz"
    ))
}

/// The taps of `mne.filter.filter_data(x, rate_hz, low_hz, high_hz)`.
pub fn bandpass(
    rate_hz: f64,
    low_hz: Option<f64>,
    high_hz: Option<f64>,
) -> Result<Vec<f64>, String> {
    let mut edges = Vec::new();
    if let Some(low) = low_hz.filter(|&low| low > 0.0) {
        below_nyquist(low, rate_hz)?;
        let width_hz = (0.25 * low).max(2.0).min(low);
        edges.push(Edge { centre_hz: low - width_hz / 2.0, width_hz, drop: -1.0 });
    }
    if let Some(high) = high_hz {
        below_nyquist(high, rate_hz)?;
        let width_hz = (0.25 * high).max(2.0).min(rate_hz / 2.0 - high);
        edges.push(Edge { centre_hz: high + width_hz / 2.0, width_hz, drop: 1.0 });
    }

    let top_gain = if high_hz.is_some() { 0.0 } else { 1.0 };
    design(rate_hz, top_gain, &edges)
}

/// The taps of `mne.filter.notch_filter(x, rate_hz, frequencies_hz)`.
pub fn notch(rate_hz: f64, frequencies_hz: &[f64]) -> Result<Vec<f64>, String> {
    let mut edges = Vec::new();
    for &frequency_hz in frequencies_hz {
        // The stop band is 1/200 of the frequency wide, and an edge's centre lies half its own
        // width further out.
        let reach_hz = frequency_hz / 400.0 + 0.25;
        below_nyquist(frequency_hz + reach_hz + 0.25, rate_hz)?;
        edges.push(Edge { centre_hz: frequency_hz - reach_hz, width_hz: 0.5, drop: 1.0 });
        edges.push(Edge { centre_hz: frequency_hz + reach_hz, width_hz: 0.5, drop: -1.0 });
    }
    design(rate_hz, 1.0, &edges)
}

/// The one filter that does what `first` and then `second` do.
pub fn cascade(first: &[f64], second: &[f64]) -> Vec<f64> {
    let mut both = vec![0.0; first.len() + second.len() - 1];
    for (shift, &factor) in second.iter().enumerate() {
        for (tap, &other) in both[shift..].iter_mut().zip(first) {
            *tap += factor * other;
        }
    }
    both
}
