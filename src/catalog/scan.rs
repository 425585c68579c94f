//! The first reading of a file: its content hash, its events, and whether it looks sound.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use arrow::datatypes::SchemaRef;
use chrono::Datelike;
use serde::{Deserialize, Serialize};

use super::opener::Opener;
use super::quality::{self, Steps};
use crate::base::error::{Error, Result};
use crate::base::hash::fingerprint;
use crate::dsp::landmarks::{KEPT, Landmarks};
use crate::dsp::stats::{Moments, median};
use crate::engine::cohort::{Found, Scan};
use crate::engine::tables::Site;
use crate::engine::work::note::Note;
use crate::engine::work::worker::{Emit, Worker};
use crate::lake::rows::Row;
use crate::lake::schema::EventRow;
use crate::recording::{Finding, MICROVOLTS, Modality, Recording, electrodes, group_by_rate};

/// Scalp EEG has a standard deviation of about 5 to 100 µV. A slip of the unit makes it 1,000 times that.
const PLAUSIBLE_UV: std::ops::Range<f64> = 0.2..3000.0;

/// Of full scale: the last bit of 16.
const SILENCE: f64 = 4e-5;

/// Reads a recording through. Returns its description and each channel's moments, and adds to its findings.
pub fn examine(recording: &mut Recording) -> Result<(Scan, Vec<Moments>)> {
    let count = recording.channels.len();
    let (mut hashers, mut moments, mut steps) = (
        vec![blake3::Hasher::new(); count],
        vec![Moments::default(); count],
        vec![Steps::default(); count],
    );
    // A copy may have its channels in another order, or under other names.
    let in_order = Vec::from_iter((0..count).filter(|&at| recording.channels[at].primary));
    let by_name = BTreeSet::from_iter(
        in_order.iter().map(|&at| (electrodes::canonical(&recording.channels[at].name), at)),
    );
    let marked =
        in_order.iter().copied().take(2).chain(by_name.into_iter().take(2).map(|(_, at)| at));
    let mut landmarks = BTreeMap::from_iter(marked.map(|at| (at, Landmarks::default())));
    recording.read_through(|channel, samples| {
        landmarks.get_mut(&channel).into_iter().for_each(|own| own.add(samples));
        hashers[channel].update(bytemuck::cast_slice(samples));
        moments[channel].add(samples);
        steps[channel].add(samples);
    })?;
    let (faults, channels) = (quality::faults(recording, &moments, &steps), &recording.channels);
    let mut hashes: Vec<[u8; 32]> = hashers.iter().map(|hasher| hasher.finalize().into()).collect();
    hashes.sort_unstable();

    let primary = || channels.iter().zip(&moments).filter(|(channel, _)| channel.primary);
    let voltages = || primary().filter(|(channel, _)| channel.unit == MICROVOLTS);
    let amplitude_uv =
        Some(median(voltages().map(|(_, moments)| moments.sd()).filter(|&sd| sd > 0.0)))
            .filter(|amplitude| amplitude.is_finite());
    if let Some(amplitude) = amplitude_uv.filter(|amplitude| !PLAUSIBLE_UV.contains(amplitude)) {
        let message = format!(
            "a typical channel's standard deviation is {amplitude:.3} µV; it is read as stated, so check the file's unit"
        );
        recording.findings.push(Finding::warning("implausible_amplitude", message));
    }
    let constant = voltages().filter(|(_, moments)| moments.sd() == 0.0).count();
    let flat = constant.saturating_sub(quality::reference(recording, &moments).iter().len());
    let gapped = Vec::from_iter(
        voltages()
            .filter(|(_, moments)| moments.missing > 0)
            .map(|(channel, _)| channel.name.as_str()),
    );
    if !gapped.is_empty() {
        let message = format!(
            "these channels have samples that are not numbers, which windows bridge: {}",
            gapped.join(", ")
        );
        recording.findings.push(Finding::warning("missing_samples", message));
    }
    let lost: f64 = primary()
        .map(|(_, moments)| {
            moments.missing as f64 / (moments.count + moments.missing).max(1) as f64
        })
        .sum();
    let rates = group_by_rate(channels.iter().map(|channel| channel.rate_hz));
    let mut layout_hash = fingerprint(&(
        channels,
        &recording.segments,
        &recording.events,
        recording.started.map(|time| time.to_string()),
        recording.screen,
    ));
    let facts = &recording.facts;
    if !facts.bad.is_empty() || facts.mains_hz.is_some() {
        layout_hash = fingerprint(&(layout_hash, &facts.bad, facts.mains_hz));
    }
    let marks = BTreeSet::from_iter(landmarks.into_values().flat_map(|own| own.marks));
    let scan = Scan {
        format: recording.format.to_owned(),
        content_hash: blake3::hash(hashes.as_flattened()).to_hex()[..32].to_owned(),
        layout_hash,
        channels: channels.iter().map(|channel| channel.name.clone()).collect(),
        rate_hz: rates
            .iter()
            .rev()
            .max_by_key(|(_, members)| members.len())
            .map_or(0.0, |(rate_hz, _)| *rate_hz),
        duration_s: recording.duration_s(),
        amplitude_uv,
        missing: (lost + flat as f64) / primary().count().max(1) as f64,
        faults,
        mains_hz: facts.mains_hz,
        device: facts.device.clone(),
        month: facts.day.map(|day| 12 * day.year() + day.month0() as i32),
        marks: marks
            .into_iter()
            .take(KEPT)
            .map(|(hash, place)| format!("{hash:08x}{place:08x}"))
            .collect(),
    };
    Ok((scan, moments))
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
        scanner.opener.require_roots().map(|()| scanner)
    }

    fn schema(&self) -> Result<SchemaRef> {
        Ok(EventRow::schema())
    }

    fn process(&self, found: &Found, emit: Emit) -> Result<Note> {
        let mut recording = self.opener.open(found)?;
        let (mut scan, moments) = examine(&mut recording)?;
        if found.modality == Modality::Transcript {
            // People who read out the same text are not one person.
            scan.content_hash = fingerprint(&(&found.path, &scan.layout_hash));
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
        let row = |event: crate::recording::Event| EventRow {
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
