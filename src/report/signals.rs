//! EEG spectra and scalp maps by group, from a sample of the first windows stage that has EEG. The
//! sample is evenly spaced, not random, and has one recording of each person in it.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use rayon::prelude::*;
use serde::Serialize;

use super::chart::{Chart, Series, Style};
use super::scalp::{Map, Scale};
use crate::base::error::Result;
use crate::dsp::spectrum::Welch;
use crate::dsp::stats::Moments;
use crate::features::default_bands;
use crate::lake::Lake;
use crate::lake::schema::{RECORDINGS, RecordingRow, SUBJECTS, SubjectRow};
use crate::lake::table::Span;
use crate::pipeline::outline::Outline;
use crate::recording::positions::Montage;
use crate::recording::{Modality, electrodes};
use crate::training::windows::{Indexer, read_one};

const PEOPLE_PER_GROUP: usize = 100;
const WINDOWS_PER_PERSON: usize = 16;
/// Spectra are taken at every hertz up to this.
const TOP_HZ: usize = 45;

/// One person's density at each electrode, at 1, 2, 3 and more hertz, in decibels.
type Spectra = BTreeMap<String, Vec<f32>>;

struct Groups<'a> {
    /// Each label's name and people, in order.
    labelled: Vec<(&'a str, Vec<Spectra>)>,
    unlabelled: Vec<Spectra>,
}

impl Groups<'_> {
    fn named(&self) -> impl Iterator<Item = (&str, &[Spectra])> {
        let labelled = self.labelled.iter().map(|(name, people)| (*name, &people[..]));
        labelled.chain([("unlabelled", &self.unlabelled[..])])
    }

    fn everyone(&self) -> impl Iterator<Item = &Spectra> {
        self.named().flat_map(|(_, people)| people)
    }
}

#[derive(Serialize)]
pub struct Summary {
    stage: String,
    spectra: Chart,
    /// A title, and a map for each band.
    rows: Vec<(String, Vec<Map>)>,
}

/// `None` if no windows stage has EEG. `names` are those of the labels.
pub fn summary(lake: &Lake, outline: &Outline, names: &[String]) -> Result<Option<Summary>> {
    let subjects: Vec<SubjectRow> = lake.table(SUBJECTS)?.rows(|_| true)?;
    let subjects: HashMap<&String, &SubjectRow> =
        subjects.iter().map(|row| (&row.subject, row)).collect();
    let mut recordings: Vec<RecordingRow> = lake.table(RECORDINGS)?.rows(|_| true)?;
    recordings.retain(|row| row.modality == Modality::Eeg.name());
    let indexer = Indexer::new(lake.store.clone());

    for stage in outline.stages_of_kind("windows") {
        let table = lake.table(&stage.name)?;
        let spans = table.spans();
        let group = |label: Option<i32>| {
            let mut of_person = BTreeMap::new();
            for recording in &recordings {
                if let Some(subject) = subjects.get(&recording.subject)
                    && let Some(span) = spans.get(recording.recording_id.as_str())
                    && subject.label == label
                    && !span.rows.is_empty()
                {
                    of_person.insert(&subject.person, span);
                }
            }
            sample_spectra(&indexer, of_person.into_values().collect())
        };

        let mut groups = Groups { labelled: Vec::new(), unlabelled: group(None)? };
        for (label, name) in (0..).zip(names) {
            groups.labelled.push((name, group(Some(label))?));
        }
        if groups.everyone().next().is_some() {
            return Ok(Some(Summary {
                stage: stage.name.clone(),
                spectra: spectra_chart(&groups),
                rows: map_rows(&groups, &outline.montage),
            }));
        }
    }
    Ok(None)
}

/// `people` has the windows of one recording for each.
fn sample_spectra(indexer: &Indexer, people: Vec<&Span>) -> Result<Vec<Spectra>> {
    let step = people.len().div_ceil(PEOPLE_PER_GROUP).max(1);
    people.par_iter().step_by(step).map(|span| spectra(indexer, span)).collect()
}

fn spectra(indexer: &Indexer, span: &Span) -> Result<Spectra> {
    let windows = indexer.windows(span)?;
    let step = windows.len().div_ceil(WINDOWS_PER_PERSON).max(1);

    let mut powers: BTreeMap<String, Vec<Moments>> = BTreeMap::new();
    for (window, ends) in windows.iter().step_by(step) {
        let Some(eeg) = read_one(&indexer.store, span, window, *ends, Modality::Eeg)? else {
            continue;
        };
        let two_seconds = ((2.0 * eeg.rate_hz).round() as usize).max(2);
        let mut welch = Welch::new(eeg.rate_hz, two_seconds.min(eeg.samples()), two_seconds);
        let bins: Vec<_> =
            (1..=TOP_HZ).map(|hz| welch.bins(hz as f64 - 0.5, hz as f64 + 0.5)).collect();

        for (name, samples) in eeg.channels.iter().zip(eeg.rows()) {
            let power = welch.power(samples);
            let of_electrode = powers
                .entry(electrodes::canonical(name))
                .or_insert_with(|| vec![Moments::default(); TOP_HZ]);
            for (moments, bins) in of_electrode.iter_mut().zip(&bins) {
                moments.add_one(power[bins.clone()].iter().sum());
            }
        }
    }
    Ok(powers.into_iter().map(|(name, own)| (name, own.iter().map(decibels).collect())).collect())
}

fn decibels(power: &Moments) -> f32 {
    if power.mean() > 0.0 { 10.0 * power.mean().log10() as f32 } else { f32::NAN }
}

/// Of the finite values.
fn moments(values: impl Iterator<Item = f32>) -> Moments {
    Moments::of(&values.collect::<Vec<_>>())
}

fn mean(values: impl Iterator<Item = f32>) -> f32 {
    moments(values).mean() as f32
}

/// Each group's mean over electrodes and people, in a band of one standard error.
fn spectra_chart(groups: &Groups) -> Chart {
    let mut lines = Vec::new();
    for (colour, (name, people)) in groups.named().enumerate() {
        if people.is_empty() {
            continue;
        }

        let over_electrodes = |person: &Spectra, at: usize| mean(person.values().map(|db| db[at]));
        let levels: Vec<Moments> = (0..TOP_HZ)
            .map(|at| moments(people.iter().map(|person| over_electrodes(person, at))))
            .collect();

        let mut band = curve(&levels, 1.0);
        band.extend(curve(&levels, -1.0).into_iter().rev());
        lines.push(Series { name: String::new(), colour, style: Style::Band, points: band });

        let name = format!("{name} ({})", people.len());
        lines.push(Series { name, colour, style: Style::Plain, points: curve(&levels, 0.0) });
    }
    Chart::new("Mean over electrodes", ["Frequency (Hz)", "Power density (dB)"], lines)
}

/// The mean at each hertz, moved by this many standard errors.
fn curve(levels: &[Moments], errors: f64) -> Vec<[f64; 2]> {
    let moved = |level: &Moments| level.mean() + errors * level.sd() / (level.count as f64).sqrt();
    (1..).zip(levels).map(|(hz, level)| [f64::from(hz), moved(level)]).collect()
}

/// The mean over people of an electrode's power in a band, in decibels.
fn band_level<'a>(
    people: impl Iterator<Item = &'a Spectra>,
    electrode: &str,
    [low_hz, high_hz]: [f64; 2],
) -> f32 {
    let in_band = |spectrum: &Vec<f32>| {
        let inside =
            (1..).zip(spectrum).filter(|(hz, _)| (low_hz..high_hz).contains(&f64::from(*hz)));
        let power: f32 = inside.map(|(_, level)| 10_f32.powf(level / 10.0)).sum();
        10.0 * power.log10()
    };
    mean(people.filter_map(|person| person.get(electrode)).map(in_band))
}

fn map_rows(groups: &Groups, montage: &Montage) -> Vec<(String, Vec<Map>)> {
    let electrodes: BTreeSet<&String> = groups.everyone().flat_map(Spectra::keys).collect();

    let nobody = ("", Vec::new());
    let (first_name, first) = groups.labelled.first().unwrap_or(&nobody);
    let (last_name, last) = groups.labelled.last().unwrap_or(&nobody);

    let mut level_maps = Vec::new();
    let mut difference_maps = Vec::new();
    for (band, band_hz) in default_bands() {
        let mut levels = Vec::new();
        let mut differences = Vec::new();
        for electrode in &electrodes {
            let Some(position) = montage.position(electrode) else { continue };
            let of_last = band_level(last.iter(), electrode, band_hz);
            let of_first = band_level(first.iter(), electrode, band_hz);
            levels.push((position, band_level(groups.everyone(), electrode, band_hz)));
            differences.push((position, of_last - of_first));
        }

        level_maps.extend(Map::new(&band, levels, Scale::LowestToHighest));
        difference_maps.extend(Map::new(&band, differences, Scale::Symmetric));
    }

    let difference = format!("Difference: {last_name} less {first_name}");
    let mut rows = vec![("Everyone".to_owned(), level_maps), (difference, difference_maps)];
    rows.retain(|(_, maps)| !maps.is_empty());
    rows
}
