//! Which channels of a recording are flat, noisy or clipped.

use crate::base::simd::{MAX_LANES, Simd, V, dispatch, vectorised};
use crate::dsp::stats::{Moments, median};
use crate::engine::cohort::Fault;
use crate::recording::{Finding, Modality, Recording, Severity};

/// A flat channel repeats this share of its samples.
const FLAT_SHARE: f64 = 0.9;
/// A clipped channel holds this share of its samples at its extremes.
const CLIPPED_SHARE: f64 = 0.01;
/// A noisy channel's steps from sample to sample are this many times the median channel's,
const NOISY_STEP_RATIO: f64 = 5.0;
/// or its spread is this many times.
const NOISY_SPREAD_RATIO: f64 = 10.0;
/// EGI's nets of these sizes end with their reference.
const NETS: [usize; 4] = [33, 65, 129, 257];

/// What one channel's samples have shown so far.
#[derive(Clone, Copy, Default)]
pub struct Steps {
    squares: f64,
    repeats: u64,
    /// Of the signal, and of its negative.
    extremes: [Extreme; 2],
}

/// The highest value so far, and how often it came twice in a row.
#[derive(Clone, Copy)]
struct Extreme {
    value: f32,
    held: u64,
}

impl Default for Extreme {
    fn default() -> Self {
        Self { value: f32::MIN, held: 0 }
    }
}

impl Extreme {
    /// `top` is the highest of `sign` times the samples.
    fn add(&mut self, samples: &[f32], sign: f32, top: f32) {
        if top < self.value {
            return;
        }
        if top > self.value {
            *self = Self { value: top, held: 0 };
        }

        let pairs = samples.iter().zip(samples.get(1..).unwrap_or_default());
        let held: u32 =
            vectorised!(pairs.map(|(&a, &b)| u32::from((a == sign * top) & (b == a))).sum());
        self.held += u64::from(held);
    }
}

impl Steps {
    pub fn add(&mut self, samples: &[f32]) {
        dispatch!(s => self.add_with(s, samples));
    }

    #[inline(always)]
    fn add_with<S: Simd>(&mut self, s: S, samples: &[f32]) {
        let length = samples.len().saturating_sub(1) / MAX_LANES * MAX_LANES;
        let befores = samples[..length].chunks_exact(V::<S>::LANES);
        let afters = samples.get(1..).unwrap_or_default().chunks_exact(V::<S>::LANES);

        // Comparisons, and not `max`, so that a NaN counts for nothing.
        let [zero, one, least] =
            [V::splat(s, 0.0), V::splat(s, 1.0), V::splat(s, f32::MIN_POSITIVE)];
        let [mut squares, mut repeats] = [zero; 2];
        let mut tops = [V::splat(s, f32::MIN); 2];
        for (before, after) in befores.zip(afters) {
            let value = V::load(s, after);
            let step = value - V::load(s, before);
            let square = step * step;
            squares += square.if_positive(square, zero);
            repeats += (least - square).if_positive(one, zero);
            for (top, value) in tops.iter_mut().zip([value, zero - value]) {
                *top = (value - *top).if_positive(value, *top);
            }
        }

        self.squares += f64::from(squares.sum());
        self.repeats += repeats.sum() as u64;
        for ((extreme, top), sign) in self.extremes.iter_mut().zip(tops).zip([1.0, -1.0]) {
            extreme.add(samples, sign, s.reduce_max_f32s(top.1));
        }
    }
}

/// The EEG channel that is zero because the others are measured against it.
pub fn reference(recording: &Recording, moments: &[Moments]) -> Option<usize> {
    if recording.modality != Modality::Eeg {
        return None;
    }

    let channels = &recording.channels;
    let eeg: Vec<usize> = (0..moments.len()).filter(|&at| channels[at].primary).collect();
    let is_named = |at: usize| ["REF", "VREF"].contains(&&*channels[at].name.to_uppercase());
    let ends_net = |at: usize| NETS.contains(&eeg.len()) && eeg.last() == Some(&at);
    let is_zero = |at: usize| moments[at].sd() == 0.0 && moments[at].mean() == 0.0;
    eeg.iter().copied().find(|&at| (is_named(at) || ends_net(at)) && is_zero(at))
}

/// One channel over a whole recording.
struct Measured<'a> {
    name: &'a String,
    /// The root mean square of its steps.
    step: f64,
    spread: f64,
    flat: bool,
    clipped: bool,
}

impl<'a> Measured<'a> {
    fn new(name: &'a String, moments: &Moments, steps: &Steps) -> Self {
        let share = |count: u64| count as f64 / moments.count.max(1) as f64;
        let flat = moments.count == 0 || moments.sd() == 0.0 || share(steps.repeats) > FLAT_SHARE;
        let held = steps.extremes.iter().map(|extreme| extreme.held).sum();
        Self {
            name,
            step: (steps.squares / moments.count as f64).sqrt(),
            spread: moments.sd(),
            flat,
            clipped: !flat && share(held) > CLIPPED_SHARE,
        }
    }
}

/// Each bad channel with its fault. It adds a finding for each kind.
pub fn faults(
    recording: &mut Recording,
    moments: &[Moments],
    steps: &[Steps],
) -> Vec<(String, Fault)> {
    let reference = reference(recording, moments);
    let mut judged = Vec::new();
    for (at, channel) in recording.channels.iter().enumerate() {
        if channel.primary && Some(at) != reference {
            judged.push(Measured::new(&channel.name, &moments[at], &steps[at]));
        }
    }

    let live = || judged.iter().filter(|channel| !channel.flat);
    let step_limit = NOISY_STEP_RATIO * median(live().map(|channel| channel.step));
    let spread_limit = NOISY_SPREAD_RATIO * median(live().map(|channel| channel.spread));
    let is_eeg = recording.modality == Modality::Eeg;
    let mut faults = Vec::new();
    for channel in &judged {
        let signs = [
            (Fault::Marked, recording.facts.bad.contains(channel.name)),
            (Fault::Flat, is_eeg && channel.flat),
            (Fault::Clipped, recording.modality != Modality::Eye && channel.clipped),
            (Fault::Noisy, is_eeg && (channel.step > step_limit || channel.spread > spread_limit)),
        ];
        let shown = signs.into_iter().filter(|(_, shown)| *shown);
        faults.extend(shown.map(|(fault, _)| (channel.name.clone(), fault)));
    }

    if is_eeg {
        recording.findings.extend(warnings(&faults));
    }
    if let Some(at) = reference {
        let message = format!("`{}` is the reference, and so is zero", recording.channels[at].name);
        recording.findings.push(Finding::new(Severity::Info, "reference_channel", message));
    }
    faults
}

fn warnings(faults: &[(String, Fault)]) -> Vec<Finding> {
    let kinds = [
        (Fault::Marked, "bad_channel", "marked as bad"),
        (Fault::Flat, "flat_channel", "constant"),
        (Fault::Noisy, "noisy_channel", "far noisier than the rest"),
        (Fault::Clipped, "clipped_channel", "clipped"),
    ];

    let mut warnings = Vec::new();
    for (kind, code, words) in kinds {
        let with_fault = faults.iter().filter(|(_, fault)| *fault == kind);
        let names: Vec<&str> = with_fault.map(|(name, _)| name.as_str()).collect();
        if !names.is_empty() {
            let message = format!("these channels are {words}: {}", names.join(", "));
            warnings.push(Finding::warning(code, message));
        }
    }
    warnings
}
