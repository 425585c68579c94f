//! What is known of each person without looking at their signal's content, as strata.

use std::collections::{BTreeMap, BTreeSet};

use crate::base::error::{Error, Result, suggest};
use crate::catalog::column_name;
use crate::dsp::stats::quantile;
use crate::engine::cohort::{Cohort, Scan, Usable};
use crate::eval::confounds::Strata;
use crate::formats::text;
use crate::recording::{Modality, electrodes};

pub const KINDS: [&str; 3] = ["acquisition", "quality", "covariate"];
const USUAL_COVARIATES: [&str; 8] =
    ["age", "sex", "gender", "site", "centre", "center", "education", "handedness"];
/// Numbers with more values than this are divided at their quartiles.
const FEW_VALUES: usize = 6;
const SHOWN_STRATA: usize = 6;
const UNKNOWN: &str = "unknown";

pub struct Fact {
    pub kind: &'static str,
    pub name: String,
    pub strata: Strata,
    /// Each stratum's name.
    pub values: Vec<String>,
}

impl Fact {
    /// `values` are each person's, with something to sort them by.
    fn new<K: Ord>(kind: &'static str, name: String, values: Vec<(K, String)>) -> Self {
        let distinct = Vec::from_iter(BTreeSet::from_iter(&values));
        let strata =
            values.iter().map(|value| distinct.partition_point(|other| *other < value)).collect();
        Self {
            kind,
            name,
            strata,
            values: distinct.into_iter().map(|(_, value)| value.clone()).collect(),
        }
    }

    /// NaN is unknown.
    fn of_numbers(
        kind: &'static str,
        name: String,
        numbers: Vec<f64>,
        show: impl Fn(f64) -> String,
    ) -> Self {
        let mut known = Vec::from_iter(numbers.iter().copied().filter(|number| number.is_finite()));
        known.sort_by(f64::total_cmp);
        let quartiles = [0.25, 0.5, 0.75].map(|share| quantile(known.iter().copied(), share));
        known.dedup();
        let cuts = if known.len() > FEW_VALUES { &quartiles[..] } else { &known };
        let bin = |number: f64| cuts.partition_point(|&cut| cut < number);
        let stratum = |&number: &f64| {
            let own = &known[known.partition_point(|&other| bin(other) < bin(number))
                ..known.partition_point(|&other| bin(other) <= bin(number))];
            match own {
                _ if !number.is_finite() => (usize::MAX, UNKNOWN.to_owned()),
                [first, .., last] if show(*first) != show(*last) => {
                    (bin(number), format!("{} to {}", show(*first), show(*last)))
                }
                _ => (bin(number), show(number)),
            }
        };
        Self::new(kind, name, numbers.iter().map(stratum).collect())
    }

    /// The classes in its largest strata, in words.
    pub fn counts(&self, labels: &[bool]) -> String {
        let mut counts = Vec::from_iter(self.values.iter().map(|value| (value, [0, 0])));
        self.strata
            .iter()
            .zip(labels)
            .for_each(|(&stratum, &label)| counts[stratum].1[usize::from(label)] += 1);
        if counts.len() > SHOWN_STRATA {
            counts.sort_by_key(|(_, [negative, positive])| -(negative + positive));
        }
        let shown = counts.iter().take(SHOWN_STRATA).map(|(value, [negative, positive])| {
            format!("{value} has {positive} positive and {negative} negative")
        });
        Vec::from_iter(shown.chain((counts.len() > SHOWN_STRATA).then(|| "and more".to_owned())))
            .join("; ")
    }
}

fn rounded(number: f64) -> String {
    ((number * 100.0).round() / 100.0).to_string()
}

fn channel_set(scan: &Scan) -> BTreeSet<String> {
    scan.channels.iter().map(|name| electrodes::canonical(name)).collect()
}

/// The facts of one modality, from each person's recordings of it.
fn of_recordings(prefix: &str, recordings: &[Vec<Usable>]) -> Vec<Fact> {
    let sets = Vec::from_iter(BTreeSet::from_iter(
        recordings.iter().flatten().map(|(_, scan)| channel_set(scan)),
    ));
    let set_name = |scan: &Scan| {
        let (own, alike) =
            (channel_set(scan), |other: &&BTreeSet<String>| other.len() == channel_set(scan).len());
        let earlier = sets.iter().take_while(|other| **other != own).filter(alike).count();
        format!(
            "{} signals{}",
            scan.channels.len(),
            if earlier > 0 { format!(" (set {})", earlier + 1) } else { String::new() }
        )
    };
    let words = |name: &str, value: &dyn Fn(&Scan) -> String| {
        let joined = |own: &Vec<Usable>| {
            Vec::from_iter(BTreeSet::from_iter(own.iter().map(|(_, scan)| value(scan))))
                .join(" and ")
        };
        Fact::new(
            KINDS[0],
            format!("{prefix}{name}"),
            recordings
                .iter()
                .map(|own| ((), if own.is_empty() { "none".to_owned() } else { joined(own) }))
                .collect(),
        )
    };
    let numbers = |kind: usize,
                   name: &str,
                   value: &dyn Fn(&Scan) -> Option<f64>,
                   show: &dyn Fn(f64) -> String| {
        let mean = |own: &Vec<Usable>| {
            own.iter()
                .filter_map(|(_, scan)| value(scan))
                .fold([0.0; 2], |[sum, count], value| [sum + value, count + 1.0])
        };
        Fact::of_numbers(
            KINDS[kind],
            format!("{prefix}{name}"),
            recordings.iter().map(mean).map(|[sum, count]| sum / count).collect(),
            show,
        )
    };
    vec![
        words("channel set", &set_name),
        words("rate", &|scan| format!("{:.0} Hz", scan.rate_hz)),
        words("device", &|scan| scan.device.clone().unwrap_or_else(|| scan.format.clone())),
        numbers(0, "duration", &|scan| Some(scan.duration_s.round()), &|seconds| {
            format!("{seconds:.0} s")
        }),
        numbers(0, "date", &|scan| scan.month.map(f64::from), &|month| {
            format!("{}-{:02}", month as i32 / 12, month as i32 % 12 + 1)
        }),
        Fact::of_numbers(
            KINDS[0],
            format!("{prefix}number of recordings"),
            recordings.iter().map(|own| own.len() as f64).collect(),
            rounded,
        ),
        numbers(1, "amplitude", &|scan| scan.amplitude_uv, &|amplitude| {
            format!("{amplitude:.1} µV")
        }),
        numbers(
            1,
            "share of missing signal",
            &|scan| Some((scan.missing * 1e3).round() / 10.0),
            &|share| format!("{} %", rounded(share)),
        ),
        numbers(
            1,
            "number of bad channels",
            &|scan| Some(BTreeSet::from_iter(scan.faults.iter().map(|(name, _)| name)).len() as f64),
            &rounded,
        ),
    ]
}

fn of_covariates(
    persons: &[&str],
    cohort: &Cohort,
    wanted: Option<&[String]>,
) -> Result<Vec<Fact>> {
    let is_usual = |name: &&String| name.split('_').any(|word| USUAL_COVARIATES.contains(&word));
    let names: Vec<String> = wanted.map_or_else(
        || cohort.covariates.keys().filter(is_usual).cloned().collect(),
        |wanted| wanted.iter().map(|name| column_name(name)).collect(),
    );
    let fact = |name: String| {
        let unknown = || {
            Error::usage(format!(
                "audit.covariates: the sheet has no column `{name}`{}",
                suggest(&name, cohort.covariates.keys())
            ))
        };
        let of_person = cohort.of_persons(cohort.covariates.get(&name).ok_or_else(unknown)?);
        let values = Vec::from_iter(
            persons.iter().map(|person| of_person.get(person).and_then(BTreeSet::first)),
        );
        let numbers: Option<Vec<f64>> = values
            .iter()
            .map(|value| value.map_or(Some(f64::NAN), |value| text::number(value)))
            .collect();
        Ok(match numbers.filter(|_| !["site", "centre", "center"].contains(&name.as_str())) {
            Some(numbers) => Fact::of_numbers(KINDS[2], name, numbers, rounded),
            None => Fact::new(
                KINDS[2],
                name,
                values
                    .into_iter()
                    .map(|value| ((), value.map_or(UNKNOWN, String::as_str).to_owned()))
                    .collect(),
            ),
        })
    };
    names.into_iter().map(fact).collect()
}

/// The facts that differ between these people.
pub fn gather(
    persons: &[&str],
    cohort: &Cohort,
    covariates: Option<&[String]>,
) -> Result<Vec<Fact>> {
    let mut recordings = BTreeMap::<Modality, Vec<Vec<Usable>>>::new();
    for usable in cohort.usable().filter(|(found, _)| found.modality != Modality::Transcript) {
        if let Ok(at) = persons.binary_search(&cohort.subjects[&usable.0.subject].person.as_str()) {
            recordings.entry(usable.0.modality).or_insert_with(|| vec![Vec::new(); persons.len()])
                [at]
                .push(usable);
        }
    }
    let prefix = |modality: &Modality| {
        if recordings.len() > 1 { format!("{} ", modality.name()) } else { String::new() }
    };
    let of_files =
        recordings.iter().flat_map(|(modality, own)| of_recordings(&prefix(modality), own));
    Ok(of_files
        .chain(of_covariates(persons, cohort, covariates)?)
        .filter(|fact| fact.values.len() > 1)
        .collect())
}
