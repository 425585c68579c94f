//! EEG spectra and scalp maps by group, from a sample of the first windows stage that has EEG.

use std::collections::{BTreeMap, HashMap};
use std::f32::consts::FRAC_PI_2;

use rayon::prelude::*;
use serde::Serialize;

use super::chart::{Chart, Series};
use crate::base::error::Result;
use crate::dsp::spectrum::Welch;
use crate::dsp::spline;
use crate::dsp::stats::Moments;
use crate::features::default_bands;
use crate::lake::Lake;
use crate::lake::schema::{RECORDINGS, RecordingRow, SUBJECTS, SubjectRow};
use crate::lake::table::Span;
use crate::pipeline::outline::Outline;
use crate::recording::positions::{Montage, Position};
use crate::recording::{Modality, electrodes};
use crate::training::windows::{Indexer, read_one};

const GROUPS: [(Option<i32>, &str); 3] =
    [(Some(0), "negative"), (Some(1), "positive"), (None, "unlabelled")];
const PEOPLE_PER_GROUP: usize = 100;
const WINDOWS_PER_PERSON: usize = 16;
/// Spectra are taken at every hertz up to this.
const TOP_HZ: usize = 45;
/// A map has this many cells across, and this many shades each side of its middle.
const CELLS: usize = 44;
const SHADES: f32 = 8.0;

/// Each electrode's density at 1, 2, 3 and more hertz, in decibels.
type Spectra = BTreeMap<String, Vec<f32>>;

#[derive(Serialize)]
struct Map {
    band: String,
    /// The values at the two ends of the colours.
    range: [f32; 2],
    /// Each shade's colour, and its cells as an SVG path.
    areas: Vec<(String, String)>,
    electrodes: Vec<[f32; 2]>,
}

#[derive(Serialize)]
pub struct Summary {
    stage: String,
    spectra: Chart,
    /// A title, and a map for each band.
    rows: Vec<(&'static str, Vec<Map>)>,
}

fn spectra(indexer: &Indexer, span: &Span) -> Result<Spectra> {
    let (windows, mut sums) = (indexer.windows(span)?, BTreeMap::<String, Vec<Moments>>::new());
    for (window, ends) in windows.iter().step_by(windows.len().div_ceil(WINDOWS_PER_PERSON).max(1))
    {
        let Some(eeg) = read_one(&indexer.store, span, window, *ends, Modality::Eeg)? else {
            continue;
        };
        let length = ((2.0 * eeg.rate_hz).round() as usize).max(2);
        let mut welch = Welch::new(eeg.rate_hz, length.min(eeg.samples()), length);
        let bins =
            Vec::from_iter((1..=TOP_HZ).map(|hz| welch.bins(hz as f64 - 0.5, hz as f64 + 0.5)));
        for (name, samples) in eeg.channels.iter().zip(eeg.rows()) {
            let (power, own) = (
                welch.power(samples),
                sums.entry(electrodes::canonical(name))
                    .or_insert_with(|| vec![Moments::default(); TOP_HZ]),
            );
            own.iter_mut()
                .zip(&bins)
                .for_each(|(sum, bins)| sum.add_one(power[bins.clone()].iter().sum()));
        }
    }
    let decibels =
        |sum: &Moments| if sum.mean() > 0.0 { 10.0 * sum.mean().log10() as f32 } else { f32::NAN };
    Ok(sums.into_iter().map(|(name, own)| (name, own.iter().map(decibels).collect())).collect())
}

fn mean(values: impl Iterator<Item = f32>) -> f32 {
    Moments::of(&Vec::from_iter(values)).mean() as f32
}

/// Seen from above with the nose up, the ears' level at the unit circle.
fn flattened([right, front, up]: Position) -> [f32; 2] {
    let factor = up.clamp(-1.0, 1.0).acos() / FRAC_PI_2 / right.hypot(front).max(1e-6);
    [right * factor, -front * factor]
}

/// From blue through white to red.
fn colour(share: f32) -> String {
    let end = if share < 0.0 { [33.0, 102.0, 172.0] } else { [178.0, 24.0, 43.0] };
    let [red, green, blue] = end.map(|end: f32| (247.0 + (end - 247.0) * share.abs()) as u8);
    format!("#{red:02x}{green:02x}{blue:02x}")
}

/// `None` with fewer than four electrodes. A difference is white at zero.
fn map(band: &str, values: Vec<(Position, f32)>, is_difference: bool) -> Option<Map> {
    let (places, values): (Vec<Position>, Vec<f32>) =
        values.into_iter().filter(|(_, value)| value.is_finite()).unzip();
    let point = |cell: usize| {
        let [x, y] =
            [cell % CELLS, cell / CELLS].map(|at| (2 * at + 1) as f32 / CELLS as f32 - 1.0);
        let (level, up) = (x.hypot(y).min(1.0) * FRAC_PI_2).sin_cos();
        [x / x.hypot(y) * level, -y / x.hypot(y) * level, up]
    };
    let weights = spline::weights(&places, &Vec::from_iter((0..CELLS * CELLS).map(point)))
        .filter(|_| places.len() >= 4)?;
    let (low, high) = values
        .iter()
        .fold((f32::MAX, f32::MIN), |(low, high), &value| (low.min(value), high.max(value)));
    let range =
        if is_difference { [-1.0, 1.0].map(|sign| sign * high.max(-low)) } else { [low, high] };
    let shade = |weights: &Vec<f32>| {
        let value: f32 = weights.iter().zip(&values).map(|(weight, value)| weight * value).sum();
        (SHADES * ((2.0 * value - range[0] - range[1]) / (range[1] - range[0])).clamp(-1.0, 1.0))
            .round() as i32
    };
    let (shades, mut areas) =
        (Vec::from_iter(weights.iter().map(shade).enumerate()), BTreeMap::<i32, String>::new());
    for run in shades.chunks(CELLS).flat_map(|row| row.chunk_by(|a, b| a.1 == b.1)) {
        *areas.entry(run[0].1).or_default() += &format!(
            "M{} {}h{length}v1h-{length}z",
            run[0].0 % CELLS,
            run[0].0 / CELLS,
            length = run.len()
        );
    }
    let areas =
        areas.into_iter().map(|(shade, path)| (colour(shade as f32 / SHADES), path)).collect();
    Some(Map {
        band: band.to_owned(),
        range,
        areas,
        electrodes: places.into_iter().map(flattened).collect(),
    })
}

fn maps(groups: &[Vec<Spectra>], montage: &Montage) -> Vec<(&'static str, Vec<Map>)> {
    let names =
        std::collections::BTreeSet::from_iter(groups.iter().flatten().flat_map(Spectra::keys));
    let row = |is_difference: bool| {
        let band = |(band, [low, high]): (String, [f64; 2])| {
            let power = |own: &Vec<f32>| {
                10.0 * (1..)
                    .zip(own)
                    .filter(|(hz, _)| (low..high).contains(&f64::from(*hz)))
                    .map(|(_, level)| 10_f32.powf(level / 10.0))
                    .sum::<f32>()
                    .log10()
            };
            let level = |groups: &[Vec<Spectra>], name: &String| {
                mean(groups.iter().flatten().filter_map(|person| person.get(name)).map(power))
            };
            let value = |name: &String| {
                if is_difference {
                    level(&groups[1..2], name) - level(&groups[..1], name)
                } else {
                    level(groups, name)
                }
            };
            map(
                &band,
                names
                    .iter()
                    .filter_map(|name| Some((montage.position(name)?, value(name))))
                    .collect(),
                is_difference,
            )
        };
        Vec::from_iter(default_bands().into_iter().filter_map(band))
    };
    [("Everyone", row(false)), ("Positive less negative", row(true))]
        .into_iter()
        .filter(|(_, maps)| !maps.is_empty())
        .collect()
}

pub fn summary(lake: &Lake, outline: &Outline) -> Result<Option<Summary>> {
    let (subjects, recordings): (Vec<SubjectRow>, Vec<RecordingRow>) =
        (lake.table(SUBJECTS)?.rows(|_| true)?, lake.table(RECORDINGS)?.rows(|_| true)?);
    let (subjects, indexer) = (
        HashMap::<_, _>::from_iter(subjects.iter().map(|row| (&row.subject, row))),
        Indexer::new(lake.store.clone()),
    );
    for stage in outline.stages.iter().filter(|stage| stage.kind == "windows") {
        let table = lake.table(&stage.name)?;
        let spans = table.spans();
        let group = |(label, _): (Option<i32>, &str)| {
            let own = recordings
                .iter()
                .filter(|row| row.modality == Modality::Eeg.name())
                .filter_map(|row| {
                    let (subject, span) =
                        (subjects.get(&row.subject)?, spans.get(row.recording_id.as_str())?);
                    (subject.label == label && !span.rows.is_empty())
                        .then_some((&subject.person, span))
                });
            let people = Vec::from_iter(BTreeMap::from_iter(own).into_values());
            people
                .par_iter()
                .step_by(people.len().div_ceil(PEOPLE_PER_GROUP).max(1))
                .map(|span| spectra(&indexer, span))
                .collect::<Result<Vec<_>>>()
        };
        let (groups, mut lines) =
            (GROUPS.into_iter().map(group).collect::<Result<Vec<_>>>()?, Vec::new());
        for (colour, (people, (_, name))) in
            groups.iter().zip(GROUPS).enumerate().filter(|(_, (people, _))| !people.is_empty())
        {
            let levels = Vec::from_iter((0..TOP_HZ).map(|at| {
                Moments::of(&Vec::from_iter(
                    people.iter().map(|person| mean(person.values().map(|own| own[at]))),
                ))
            }));
            let side = |errors: f64| {
                (1..).zip(&levels).map(move |(hz, level)| {
                    [
                        f64::from(hz),
                        level.mean() + errors * level.sd() / (level.count as f64).sqrt(),
                    ]
                })
            };
            lines.push(Series {
                name: String::new(),
                colour,
                style: "band",
                points: side(1.0).chain(Vec::from_iter(side(-1.0)).into_iter().rev()).collect(),
            });
            lines.push(Series {
                name: format!("{name} ({})", people.len()),
                colour,
                style: "",
                points: side(0.0).collect(),
            });
        }
        if !lines.is_empty() {
            let spectra =
                Chart::new("Mean over electrodes", ["Frequency (Hz)", "Power density (dB)"], lines);
            return Ok(Some(Summary {
                stage: stage.name.clone(),
                spectra,
                rows: maps(&groups, &outline.montage),
            }));
        }
    }
    Ok(None)
}
