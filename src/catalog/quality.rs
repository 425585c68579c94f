//! Which channels of a recording are flat, noisy or clipped.

use crate::base::simd::{MAX_LANES, vectorised};
use crate::dsp::stats::{Moments, median};
use crate::engine::cohort::Fault;
use crate::recording::{Finding, Modality, Recording, Severity};

/// A flat channel repeats this share of its samples, and a clipped one this share at its extremes.
const FLAT_SHARE: f64 = 0.9;
const CLIPPED_SHARE: f64 = 0.01;
/// A noisy channel's steps from sample to sample, or its spread, are this many times the median channel's.
const NOISY_RATIOS: [f64; 2] = [5.0, 10.0];
/// EGI's nets end with their reference.
const NETS: [usize; 4] = [33, 65, 129, 257];

/// What one channel's samples have shown so far.
#[derive(Clone, Copy, Default)]
pub struct Steps {
    squares: f64,
    repeats: u64,
    /// The highest value of the signal and of its negative, and how often each came twice in a row.
    extremes: Option<[(f32, u64); 2]>,
}

impl Steps {
    pub fn add(&mut self, samples: &[f32]) {
        let (mut squares, mut repeats, mut tops) =
            ([0.0_f32; MAX_LANES], [0_u32; MAX_LANES], [[f32::MIN; MAX_LANES]; 2]);
        let (before, after) = (
            samples.as_chunks::<MAX_LANES>().0,
            samples.get(1..).unwrap_or_default().as_chunks::<MAX_LANES>().0,
        );
        vectorised!(for (before, after) in before.iter().zip(after) {
            for lane in 0..MAX_LANES {
                let (value, square) = (after[lane], (after[lane] - before[lane]).powi(2));
                squares[lane] += if square > 0.0 { square } else { 0.0 };
                repeats[lane] += u32::from(square == 0.0);
                tops[0][lane] = if value > tops[0][lane] { value } else { tops[0][lane] };
                tops[1][lane] = if -value > tops[1][lane] { -value } else { tops[1][lane] };
            }
        });
        self.squares += squares.into_iter().map(f64::from).sum::<f64>();
        self.repeats += repeats.into_iter().map(u64::from).sum::<u64>();
        for (((top, count), tops), sign) in
            self.extremes.get_or_insert([(f32::MIN, 0); 2]).iter_mut().zip(tops).zip([1.0, -1.0])
        {
            let own = tops.into_iter().fold(f32::MIN, f32::max);
            if own >= *top {
                let pairs = samples.iter().zip(samples.get(1..).unwrap_or_default());
                let held: u32 = vectorised!(
                    pairs.map(|(&a, &b)| u32::from((a == sign * own) & (b == a))).sum()
                );
                (*top, *count) = (own, u64::from(held) + if own == *top { *count } else { 0 });
            }
        }
    }
}

/// The EEG channel that is zero because the others are measured against it.
pub fn reference(recording: &Recording, moments: &[Moments]) -> Option<usize> {
    let eeg = Vec::from_iter(
        (0..moments.len())
            .filter(|&at| recording.modality == Modality::Eeg && recording.channels[at].primary),
    );
    let is_named =
        |at: usize| ["REF", "VREF"].contains(&recording.channels[at].name.to_uppercase().as_str());
    let is_reference =
        |&at: &usize| is_named(at) || NETS.contains(&eeg.len()) && eeg.last() == Some(&at);
    eeg.iter()
        .copied()
        .filter(is_reference)
        .find(|&at| moments[at].sd() == 0.0 && moments[at].mean() == 0.0)
}

/// Each bad channel with its fault. It adds a finding for each kind.
pub fn faults(
    recording: &mut Recording,
    moments: &[Moments],
    steps: &[Steps],
) -> Vec<(String, Fault)> {
    let reference = reference(recording, moments);
    let judged = Vec::from_iter(
        (0..moments.len()).filter(|&at| recording.channels[at].primary && Some(at) != reference),
    );
    let share = |at: usize, count: u64| count as f64 / moments[at].count.max(1) as f64;
    let sizes =
        |at: usize| [(steps[at].squares / moments[at].count as f64).sqrt(), moments[at].sd()];
    let is_flat = |at: usize| {
        moments[at].count == 0
            || moments[at].sd() == 0.0
            || share(at, steps[at].repeats) > FLAT_SHARE
    };
    let usual = [0, 1]
        .map(|size| median(judged.iter().filter(|&&at| !is_flat(at)).map(|&at| sizes(at)[size])));
    let is_eeg = recording.modality == Modality::Eeg;
    let fault = |&at: &usize| {
        let (name, held) = (
            &recording.channels[at].name,
            steps[at].extremes.into_iter().flatten().map(|(_, count)| count).sum(),
        );
        let signs = [
            (Fault::Marked, recording.facts.bad.contains(name)),
            (Fault::Flat, is_eeg && is_flat(at)),
            (
                Fault::Clipped,
                recording.modality != Modality::Eye
                    && share(at, held) > CLIPPED_SHARE
                    && !is_flat(at),
            ),
            (
                Fault::Noisy,
                is_eeg && (0..2).any(|size| sizes(at)[size] > NOISY_RATIOS[size] * usual[size]),
            ),
        ];
        signs.into_iter().filter(|(_, shown)| *shown).map(|(fault, _)| (name.clone(), fault))
    };
    let faults: Vec<(String, Fault)> = judged.iter().flat_map(fault).collect();
    let kinds = [
        (Fault::Marked, "bad_channel", "marked as bad"),
        (Fault::Flat, "flat_channel", "constant"),
        (Fault::Noisy, "noisy_channel", "far noisier than the rest"),
        (Fault::Clipped, "clipped_channel", "clipped"),
    ];
    for (kind, code, words) in kinds.into_iter().filter(|_| is_eeg) {
        let names = Vec::from_iter(
            faults.iter().filter(|(_, fault)| *fault == kind).map(|(name, _)| name.as_str()),
        );
        recording.findings.extend((!names.is_empty()).then(|| {
            Finding::warning(code, format!("these channels are {words}: {}", names.join(", ")))
        }));
    }
    let note = |at: usize| {
        Finding::new(
            Severity::Info,
            "reference_channel",
            format!("`{}` is the reference, and so is zero", recording.channels[at].name),
        )
    };
    recording.findings.extend(reference.map(note));
    faults
}
