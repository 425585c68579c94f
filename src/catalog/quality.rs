//! Which channels of a recording are flat, noisy or clipped.

use crate::base::simd::{MAX_LANES, vectorised};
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
        let (before, _) = samples.as_chunks::<MAX_LANES>();
        let (after, _) = samples.get(1..).unwrap_or_default().as_chunks::<MAX_LANES>();

        // Comparisons, and not `max`, so that the loop is vectorised and a NaN counts for nothing.
        let mut squares = [0.0_f32; MAX_LANES];
        let mut repeats = [0_u32; MAX_LANES];
        let mut tops = [[f32::MIN; MAX_LANES]; 2];
        vectorised!(for (before, after) in before.iter().zip(after) {
            for lane in 0..MAX_LANES {
                let value = after[lane];
                let square = (value - before[lane]).powi(2);
                squares[lane] += if square > 0.0 { square } else { 0.0 };
                repeats[lane] += u32::from(square == 0.0);
                tops[0][lane] = if value > tops[0][lane] { value } else { tops[0][lane] };
                tops[1][lane] = if -value > tops[1][lane] { -value } else { tops[1][lane] };
            }
        });

        self.squares += squares.into_iter().map(f64::from).sum::<f64>();
        self.repeats += repeats.into_iter().map(u64::from).sum::<u64>();
        for ((extreme, tops), sign) in self.extremes.iter_mut().zip(tops).zip([1.0, -1.0]) {
            extreme.add(samples, sign, tops.into_iter().fold(f32::MIN, f32::max));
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
