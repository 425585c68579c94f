//! What is known of each person without looking at their signal's content. Each fact divides the
//! people into strata, and everyone is in one: a missing value is a stratum too.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use crate::base::error::{Error, Result, suggest};
use crate::catalog::column_name;
use crate::dsp::stats::quantile;
use crate::engine::cohort::{Cohort, Scan, Usable};
use crate::engine::truths::Truths;
use crate::eval::confounds::Strata;
use crate::formats::text;
use crate::recording::{Modality, electrodes};
use crate::training::linear::covariates::NOMINAL;

const USUAL_COVARIATES: [&str; 8] =
    ["age", "sex", "gender", "site", "centre", "center", "education", "handedness"];
/// Numbers with more values than this are divided at their quartiles.
const FEW_VALUES: usize = 6;
const SHOWN_STRATA: usize = 6;
const UNKNOWN: &str = "unknown";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FactKind {
    Acquisition,
    Quality,
    Covariate,
}

impl FactKind {
    pub const ALL: [Self; 3] = [Self::Acquisition, Self::Quality, Self::Covariate];

    pub fn name(self) -> &'static str {
        match self {
            Self::Acquisition => "acquisition",
            Self::Quality => "quality",
            Self::Covariate => "covariate",
        }
    }
}

pub struct Fact {
    pub kind: FactKind,
    pub name: String,
    pub strata: Strata,
    /// Each stratum's name.
    pub values: Vec<String>,
    /// Each person's, if the fact is a number. NaN is unknown.
    pub numbers: Option<Vec<f64>>,
}

impl Fact {
    /// `values` are each person's, after a rank to sort the strata by.
    fn new(kind: FactKind, name: &str, values: Vec<(usize, String)>) -> Self {
        let mut distinct = values.clone();
        distinct.sort();
        distinct.dedup();

        let strata =
            values.iter().map(|value| distinct.partition_point(|other| other < value)).collect();
        let values = distinct.into_iter().map(|(_, value)| value).collect();
        Self { kind, name: name.to_owned(), strata, values, numbers: None }
    }

    fn of_words(kind: FactKind, name: &str, words: impl Iterator<Item = String>) -> Self {
        Self::new(kind, name, words.map(|word| (0, word)).collect())
    }

    /// NaN is unknown. A stratum is named after the lowest and highest number in it.
    fn of_numbers(kind: FactKind, name: &str, numbers: &[f64], show: fn(f64) -> String) -> Self {
        let mut known: Vec<f64> =
            numbers.iter().copied().filter(|number| number.is_finite()).collect();
        known.sort_by(f64::total_cmp);
        let quartiles = [0.25, 0.5, 0.75].map(|share| quantile(known.iter().copied(), share));
        known.dedup();

        let cuts = if known.len() > FEW_VALUES { &quartiles[..] } else { &known };
        let bin_of = |number: f64| cuts.partition_point(|&cut| cut < number);
        let stratum = |&number: &f64| {
            if !number.is_finite() {
                return (usize::MAX, UNKNOWN.to_owned());
            }

            let bin = bin_of(number);
            let start = known.partition_point(|&other| bin_of(other) < bin);
            let end = known.partition_point(|&other| bin_of(other) <= bin);
            match known[start..end] {
                [first, .., last] if show(first) != show(last) => {
                    (bin, format!("{} to {}", show(first), show(last)))
                }
                _ => (bin, show(number)),
            }
        };
        let strata = numbers.iter().map(stratum).collect();
        Self { numbers: Some(numbers.to_vec()), ..Self::new(kind, name, strata) }
    }

    /// The classes in its largest strata, in words.
    pub fn counts(&self, labels: &[usize], truths: &Truths) -> String {
        let classes = labels.iter().copied().fold(1, usize::max) + 1;
        let mut counts: Vec<_> =
            self.values.iter().map(|value| (value, vec![0; classes])).collect();
        for (&stratum, &label) in self.strata.iter().zip(labels) {
            let (_, of_class) = &mut counts[stratum];
            of_class[label] += 1;
        }

        let has_more = counts.len() > SHOWN_STRATA;
        if has_more {
            counts.sort_by_key(|(_, of_class)| Reverse(of_class.iter().sum::<usize>()));
            counts.truncate(SHOWN_STRATA);
        }

        let mut parts = Vec::new();
        for (value, of_class) in counts {
            let named =
                |label: usize| format!("{} {}", of_class[label], truths.label_name(label as i32));
            let named: Vec<String> = (0..classes).rev().map(named).collect();
            parts.push(format!("{value} has {}", named.join(" and ")));
        }
        if has_more {
            parts.push("and more".to_owned());
        }
        parts.join("; ")
    }
}

/// The facts that differ between these people, whose ids are sorted.
pub fn gather(
    persons: &[&str],
    cohort: &Cohort,
    covariates: Option<&[String]>,
) -> Result<Vec<Fact>> {
    let mut by_modality: BTreeMap<Modality, Vec<Vec<Usable>>> = BTreeMap::new();
    for (found, scan) in cohort.usable().filter(|(found, _)| found.modality != Modality::Transcript)
    {
        let person = cohort.subjects[&found.subject].person.as_str();
        let Ok(at) = persons.binary_search(&person) else { continue };
        let by_person =
            by_modality.entry(found.modality).or_insert_with(|| vec![Vec::new(); persons.len()]);
        by_person[at].push((found, scan));
    }

    let mut facts = Vec::new();
    for (modality, by_person) in &by_modality {
        for mut fact in of_recordings(by_person) {
            if by_modality.len() > 1 {
                fact.name = format!("{} {}", modality.name(), fact.name);
            }
            facts.push(fact);
        }
    }
    for name in covariate_names(cohort, covariates) {
        facts.push(of_covariate(&name, persons, cohort)?);
    }

    facts.retain(|fact| fact.values.len() > 1);
    Ok(facts)
}

/// The facts of one modality, from each person's recordings of it.
fn of_recordings(by_person: &[Vec<Usable>]) -> Vec<Fact> {
    use FactKind::{Acquisition, Quality};

    let words = |name: &str, value: &dyn Fn(&Scan) -> String| {
        Fact::of_words(Acquisition, name, by_person.iter().map(|own| distinct_words(own, value)))
    };
    let means = |value: fn(&Scan) -> Option<f64>| -> Vec<f64> {
        by_person.iter().map(|own| mean(own, value)).collect()
    };

    let channel_sets = by_person.iter().flatten().map(|(_, scan)| channel_set(scan)).collect();
    let durations_s = means(|scan| Some(scan.duration_s.round()));
    let months = means(|scan| scan.month.map(f64::from));
    let mains_db = means(|scan| scan.hardware?.mains_db);
    let edges_hz = means(|scan| Some(scan.hardware?.edge_hz));
    let counts: Vec<f64> = by_person.iter().map(|own| own.len() as f64).collect();
    let amplitudes_uv = means(|scan| scan.amplitude_uv);
    let missing_percent = means(|scan| Some((scan.missing * 1e3).round() / 10.0));
    let bad_channels = means(|scan| Some(count_bad_channels(scan) as f64));

    vec![
        words("channel set", &|scan| channel_set_name(scan, &channel_sets)),
        words("rate", &|scan| format!("{:.0} Hz", scan.rate_hz)),
        words("device", &|scan| scan.device.clone().unwrap_or_else(|| scan.format.clone())),
        Fact::of_numbers(Acquisition, "duration", &durations_s, |s| format!("{s:.0} s")),
        Fact::of_numbers(Acquisition, "date", &months, year_and_month),
        Fact::of_numbers(Acquisition, "number of recordings", &counts, rounded),
        Fact::of_numbers(Acquisition, "mains noise", &mains_db, |db| format!("{db:.1} dB")),
        Fact::of_numbers(Acquisition, "spectral edge", &edges_hz, |hz| format!("{hz:.0} Hz")),
        Fact::of_numbers(Quality, "amplitude", &amplitudes_uv, |uv| format!("{uv:.1} µV")),
        Fact::of_numbers(Quality, "share of missing signal", &missing_percent, percent),
        Fact::of_numbers(Quality, "number of bad channels", &bad_channels, rounded),
    ]
}

/// The values that one person's recordings have, like `250 Hz and 500 Hz`.
fn distinct_words(recordings: &[Usable], value: &dyn Fn(&Scan) -> String) -> String {
    if recordings.is_empty() {
        return "none".to_owned();
    }
    let distinct: BTreeSet<String> = recordings.iter().map(|(_, scan)| value(scan)).collect();
    distinct.into_iter().collect::<Vec<_>>().join(" and ")
}

/// NaN if no recording has a value.
fn mean(recordings: &[Usable], value: fn(&Scan) -> Option<f64>) -> f64 {
    let mut sum = 0.0;
    let mut count = 0.0;
    for value in recordings.iter().filter_map(|(_, scan)| value(scan)) {
        sum += value;
        count += 1.0;
    }
    sum / count
}

fn channel_set(scan: &Scan) -> BTreeSet<String> {
    scan.channels.iter().map(|name| electrodes::canonical(name)).collect()
}

/// Sets of one size are told apart by a number, from the second on.
fn channel_set_name(scan: &Scan, all_sets: &BTreeSet<BTreeSet<String>>) -> String {
    let own = channel_set(scan);
    let before = all_sets.iter().take_while(|other| **other != own);
    let signals = scan.channels.len();
    match before.filter(|other| other.len() == own.len()).count() {
        0 => format!("{signals} signals"),
        earlier => format!("{signals} signals (set {})", earlier + 1),
    }
}

fn count_bad_channels(scan: &Scan) -> usize {
    scan.faults.iter().map(|(channel, _)| channel).collect::<BTreeSet<_>>().len()
}

fn rounded(number: f64) -> String {
    ((number * 100.0).round() / 100.0).to_string()
}

fn percent(number: f64) -> String {
    format!("{} %", rounded(number))
}

fn year_and_month(months: f64) -> String {
    let months = months as i32;
    format!("{}-{:02}", months / 12, months % 12 + 1)
}

pub fn covariate_names(cohort: &Cohort, wanted: Option<&[String]>) -> Vec<String> {
    if let Some(wanted) = wanted {
        return wanted.iter().map(|name| column_name(name)).collect();
    }

    let is_usual = |name: &&String| name.split('_').any(|word| USUAL_COVARIATES.contains(&word));
    cohort.covariates.keys().filter(is_usual).cloned().collect()
}

/// A column of the participants sheet: as numbers if all its values are, and else as words.
fn of_covariate(name: &str, persons: &[&str], cohort: &Cohort) -> Result<Fact> {
    let Some(column) = cohort.covariates.get(name) else {
        let hint = suggest(name, cohort.covariates.keys());
        return Err(Error::usage(format!(
            "audit.covariates: the sheet has no column `{name}`{hint}"
        )));
    };
    let of_person = cohort.of_persons(column);
    let values: Vec<_> =
        persons.iter().map(|person| of_person.get(person).and_then(BTreeSet::first)).collect();

    let numbers: Option<Vec<f64>> = values
        .iter()
        .map(|value| value.map_or(Some(f64::NAN), |value| text::number(value)))
        .collect();
    if let Some(numbers) = numbers
        && !NOMINAL.contains(&name)
    {
        return Ok(Fact::of_numbers(FactKind::Covariate, name, &numbers, rounded));
    }

    let words = values.into_iter().map(|value| value.map_or(UNKNOWN, String::as_str).to_owned());
    Ok(Fact::of_words(FactKind::Covariate, name, words))
}
