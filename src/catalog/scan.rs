//! The first reading of a file: its content hash, its events, and whether it looks sound.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use arrow::datatypes::SchemaRef;
use chrono::Datelike;
use serde::{Deserialize, Serialize};

use super::flatlines::Flatlines;
use super::opener::Opener;
use super::quality::{self, Steps};
use crate::base::error::{Error, Result};
use crate::base::hash::fingerprint;
use crate::dsp::hardware::{self, Hardware, Opening};
use crate::dsp::landmarks::{KEPT, Landmarks};
use crate::dsp::stats::{Moments, median};
use crate::engine::cohort::{Found, Scan};
use crate::engine::tables::Site;
use crate::engine::work::note::Note;
use crate::engine::work::worker::{Emit, Worker};
use crate::lake::rows::Row;
use crate::lake::schema::EventRow;
use crate::recording::{Channel, Event};
use crate::recording::{Finding, MICROVOLTS, Modality, Recording, electrodes, group_by_rate};

/// Scalp EEG has a standard deviation of about 5 to 100 µV. A slip of the unit makes it 1,000 times that.
const PLAUSIBLE_UV: std::ops::Range<f64> = 0.2..3000.0;

/// Of full scale: the last bit of 16.
const SILENCE: f64 = 4e-5;

/// Reads a recording through. Returns its description and each channel's moments, and adds to its
/// findings.
pub fn examine(recording: &mut Recording) -> Result<(Scan, Vec<Moments>)> {
    let count = recording.channels.len();
    let mut hashers = vec![blake3::Hasher::new(); count];
    let mut moments = vec![Moments::default(); count];
    let mut steps = vec![Steps::default(); count];
    let mut landmarks: BTreeMap<usize, Landmarks> =
        marked_channels(recording).map(|at| (at, Landmarks::default())).collect();
    let mut openings = openings(recording);
    let mut flatlines = Flatlines::of(recording);
    recording.read_through(|channel, samples| {
        hashers[channel].update(bytemuck::cast_slice(samples));
        moments[channel].add(samples);
        steps[channel].add(samples);
        flatlines.add(channel, samples);
        if let Some(landmarks) = landmarks.get_mut(&channel) {
            landmarks.add(samples);
        }
        if let Some(opening) = openings.get_mut(&channel) {
            opening.add(samples);
        }
    })?;

    recording.findings.extend(flatlines.finding(recording));
    let faults = quality::faults(recording, &moments, &steps);
    let amplitude_uv = check_voltages(recording, &moments);

    // Sorted, so that the order of the channels does not count.
    let mut hashes: Vec<[u8; 32]> = hashers.iter().map(|hasher| hasher.finalize().into()).collect();
    hashes.sort_unstable();

    let rates = group_by_rate(recording.channels.iter().map(|channel| channel.rate_hz));
    let commonest = rates.iter().rev().max_by_key(|(_, members)| members.len());
    let marks: BTreeSet<_> = landmarks.into_values().flat_map(|own| own.marks).collect();
    let digits = |(hash, place): (u32, u32)| format!("{hash:08x}{place:08x}");
    let facts = &recording.facts;
    let scan = Scan {
        format: recording.format.to_owned(),
        content_hash: blake3::hash(hashes.as_flattened()).to_hex()[..32].to_owned(),
        layout_hash: layout_hash(recording),
        channels: recording.channels.iter().map(|channel| channel.name.clone()).collect(),
        rate_hz: commonest.map_or(0.0, |(rate_hz, _)| *rate_hz),
        duration_s: recording.duration_s(),
        amplitude_uv,
        missing: missing_share(recording, &moments),
        faults,
        mains_hz: facts.mains_hz,
        device: facts.device.clone(),
        month: facts.day.map(|day| 12 * day.year() + day.month0() as i32),
        marks: marks.into_iter().take(KEPT).map(digits).collect(),
        hardware: Hardware::of(openings.values()),
    };
    Ok((scan, moments))
}

/// For a few EEG channels at even steps, by position.
fn openings(recording: &Recording) -> BTreeMap<usize, Opening> {
    let all = recording.channels.iter().enumerate();
    let eeg: Vec<_> =
        all.filter(|(_, own)| own.primary && recording.modality == Modality::Eeg).collect();
    let step = eeg.len().div_ceil(hardware::CHANNELS).max(1);
    eeg.into_iter().step_by(step).map(|(at, own)| (at, Opening::new(own.rate_hz))).collect()
}

/// The first two channels by position and by name, since a copy may have its channels in another
/// order or under other names.
fn marked_channels(recording: &Recording) -> impl Iterator<Item = usize> + use<> {
    let channels = &recording.channels;
    let in_order: Vec<usize> = (0..channels.len()).filter(|&at| channels[at].primary).collect();
    let mut by_name = in_order.clone();
    by_name.sort_by_cached_key(|&at| electrodes::canonical(&channels[at].name));
    in_order.into_iter().take(2).chain(by_name.into_iter().take(2))
}

/// The primary channels that are voltages, each with its moments.
fn voltages<'a>(
    recording: &'a Recording,
    moments: &'a [Moments],
) -> impl Iterator<Item = (&'a Channel, &'a Moments)> {
    let all = recording.channels.iter().zip(moments);
    all.filter(|(channel, _)| channel.primary && channel.unit == MICROVOLTS)
}

/// Warns of an implausible amplitude and of missing samples, and returns the amplitude.
fn check_voltages(recording: &mut Recording, moments: &[Moments]) -> Option<f64> {
    let spreads = voltages(recording, moments).map(|(_, moments)| moments.sd());
    let amplitude_uv = Some(median(spreads.filter(|&sd| sd > 0.0))).filter(|sd| sd.is_finite());
    if let Some(amplitude) = amplitude_uv.filter(|amplitude| !PLAUSIBLE_UV.contains(amplitude)) {
        let message = format!(
            "a typical channel's standard deviation is {amplitude:.3} µV; it is read as stated, so \
             check the file's unit"
        );
        recording.findings.push(Finding::warning("implausible_amplitude", message));
    }

    let gapped = voltages(recording, moments).filter(|(_, moments)| moments.missing > 0);
    let gapped: Vec<&str> = gapped.map(|(channel, _)| channel.name.as_str()).collect();
    if !gapped.is_empty() {
        let message = format!(
            "these channels have samples that are not numbers, which windows bridge: {}",
            gapped.join(", ")
        );
        recording.findings.push(Finding::warning("missing_samples", message));
    }
    amplitude_uv
}

/// The share of the primary channels' samples that are lost, or in constant channels.
fn missing_share(recording: &Recording, moments: &[Moments]) -> f64 {
    let constant = voltages(recording, moments).filter(|(_, own)| own.sd() == 0.0).count();
    let references = usize::from(quality::reference(recording, moments).is_some());
    let flat = constant.saturating_sub(references);

    let primary = recording.channels.iter().zip(moments).filter(|(channel, _)| channel.primary);
    let lost_share = |own: &Moments| own.missing as f64 / (own.count + own.missing).max(1) as f64;
    let lost: Vec<f64> = primary.map(|(_, moments)| lost_share(moments)).collect();
    (lost.iter().sum::<f64>() + flat as f64) / lost.len().max(1) as f64
}

/// Of all that later stages read besides the samples.
fn layout_hash(recording: &Recording) -> String {
    let Recording { channels, segments, events, screen, facts, .. } = recording;
    let started = recording.started.map(|time| time.to_string());
    let mut hash = fingerprint(&(channels, segments, events, started, screen));

    // Without bad stretches and these facts the hash stays that of released lakes.
    let has_bad = recording.modality == Modality::Eeg && events.iter().any(Event::is_bad);
    if has_bad || facts.padded_from_s.is_some() {
        hash = fingerprint(&(hash, facts.padded_from_s));
    }
    if facts.bad.is_empty() && facts.mains_hz.is_none() {
        return hash;
    }
    fingerprint(&(hash, &facts.bad, facts.mains_hz))
}

#[derive(Serialize, Deserialize)]
pub struct Scanner {
    pub opener: Opener,
    /// Content hashes that must not come back.
    pub forgotten: HashSet<String>,
}

impl Worker for Scanner {
    const NAME: &str = "scan";
    type Brief = Self;
    type Item = Found;

    fn new(scanner: Self, _: &Site) -> Result<Self> {
        scanner.opener.require_roots()?;
        Ok(scanner)
    }

    fn schema(&self) -> Result<SchemaRef> {
        Ok(EventRow::schema())
    }

    fn process(&self, found: &Found, emit: Emit) -> Result<Note> {
        let mut recording = self.opener.open(found)?;
        let (mut scan, moments) = examine(&mut recording)?;
        if found.modality == Modality::Transcript {
            // People who read out the same text are not one person.
            let file = if found.cohort.is_some() { &found.id } else { &found.path };
            scan.content_hash = fingerprint(&(file, &scan.layout_hash));
        }
        if self.forgotten.contains(&scan.content_hash) {
            return Ok(Note::default());
        }

        // Two files without signal would also have the same samples, and join two people.
        if found.modality == Modality::Audio && moments.iter().all(|moments| moments.sd() < SILENCE)
        {
            return Err(Error::input("no_signal", "the file is silent"));
        } else if !moments.is_empty() && !moments.iter().any(|moments| moments.sd() > 0.0) {
            return Err(Error::input("no_signal", "the file has no signal that varies"));
        }

        let row = |event: Event| EventRow {
            recording_id: found.id.clone(),
            onset_s: event.onset_s,
            duration_s: event.duration_s,
            description: event.description,
        };
        emit(EventRow::batch(&recording.events.into_iter().map(row).collect::<Vec<_>>()))?;

        let mut note = Note::with_findings(recording.findings);
        note.set(&scan);
        Ok(note)
    }
}
