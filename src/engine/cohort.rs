//! The recordings and people that a pass is about, as plain data. The catalog fills it in before the
//! first stage, and no stage changes it.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::truths::{Covariates, Truths};
use super::work::note::Noted;
use crate::dsp::hardware::Hardware;
use crate::dsp::landmarks::Mark;
use crate::eval::split::Fold;
use crate::formats::text;
use crate::lake::rows::Names;
use crate::lake::schema::SubjectRow;
use crate::recording::{Finding, Modality};

/// A file that a source matched.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Found {
    pub id: String,
    pub modality: Modality,
    /// Its source's, where sources name theirs.
    pub cohort: Option<String>,
    pub path: String,
    /// The path, size and stamp of its main file, and then of those that belong to it.
    pub files: Vec<(String, u64, String)>,
    /// Of all its files, like the next two.
    pub size: u64,
    pub stamp: String,
    pub changed: std::time::SystemTime,
    /// Unique over all cohorts: see [`subject_id`].
    pub subject: String,
    pub session: Option<String>,
    pub task: Option<String>,
    pub run: Option<String>,
    pub label: Option<String>,
    /// Of a transcript that is a cell of a sheet: that cell. `files` then has the sheet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub text: Option<String>,
}

/// The same id in two cohorts is two subjects, so a cohort's name goes in front: `berlin/007`.
pub fn subject_id(cohort: Option<&str>, id: &str) -> String {
    match cohort {
        Some(cohort) => format!("{cohort}/{id}"),
        None => id.to_owned(),
    }
}

impl Found {
    /// The subject's id without the cohort's name.
    pub fn id_in_cohort(&self) -> &str {
        &self.subject[self.cohort.as_ref().map_or(0, |cohort| cohort.len() + 1)..]
    }

    pub fn problem(&self, finding: Finding) -> Problem {
        Problem { cohort: self.cohort.clone(), path: self.path.clone(), finding }
    }

    /// What the recordings of one sitting share.
    pub fn sitting(&self) -> (&str, Option<&str>, Option<&str>) {
        (&self.subject, self.session.as_deref(), self.task.as_deref())
    }
}

/// Why a channel is bad.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Fault {
    /// The file or its `channels.tsv` says so.
    Marked,
    /// It repeats over 90 % of its samples.
    Flat,
    /// It varies far more than the median channel.
    Noisy,
    /// It stays at its highest or lowest value for over 1 % of its samples.
    Clipped,
}

/// What reading a recording through has shown.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Scan {
    pub format: String,
    pub content_hash: String,
    /// Of all else that later stages read: names, units, segments, events.
    pub layout_hash: String,
    pub channels: Names,
    pub rate_hz: f64,
    pub duration_s: f64,
    pub amplitude_uv: Option<f64>,
    pub missing: f64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub faults: Vec<(String, Fault)>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mains_hz: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device: Option<String>,
    /// When it was recorded, in months since the year 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub month: Option<i32>,
    /// Its landmarks, each as 16 hexadecimal digits.
    #[serde(default)]
    pub marks: String,
    /// Of EEG.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hardware: Option<Hardware>,
}

/// Reads [`Scan::marks`].
pub fn decode_marks(digits: &str) -> impl Iterator<Item = Mark> {
    let number = |digits| u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
    digits.as_bytes().chunks(16).filter_map(number).map(|mark| ((mark >> 32) as u32, mark as u32))
}

impl Scan {
    pub fn marks(&self) -> impl Iterator<Item = Mark> {
        decode_marks(&self.marks)
    }

    /// The channels with a fault.
    pub fn with(&self, fault: Fault) -> Names {
        self.faults.iter().filter(|(_, own)| *own == fault).map(|(name, _)| name.clone()).collect()
    }
}

impl Noted for Scan {
    const KEY: &str = "scan";
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Problem {
    pub cohort: Option<String>,
    pub path: String,
    pub finding: Finding,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Catalogued {
    pub found: Found,
    /// `None` if the file cannot be read.
    pub scan: Option<Scan>,
    /// The position of the first recording with the same samples.
    pub duplicate_of: Option<usize>,
}

/// A recording that is used.
pub type Usable<'a> = (&'a Found, &'a Scan);

#[derive(Clone, Serialize, Deserialize)]
pub struct Cohort {
    /// By modality and path.
    pub recordings: Vec<Catalogued>,
    pub subjects: BTreeMap<String, SubjectRow>,
    pub truths: Truths,
    /// Each covariate by its column name, with the value of each subject that has one.
    pub covariates: BTreeMap<String, BTreeMap<String, String>>,
    /// The folds, or why there are none.
    pub folds: Result<Vec<Fold>, String>,
    /// With `split.by`, for each fold the unlabelled persons of the groups that it tests.
    pub held_out: Vec<BTreeSet<String>>,
    /// The ids of the recordings that arrived after an interrupted fit began. While it is resumed
    /// they are prepared and scored, and nothing is fitted on them.
    pub late: HashSet<String>,
    /// The ids of the recordings that count as they were last read, and cannot be read now.
    pub missing: HashSet<String>,
    pub problems: Vec<Problem>,
    /// How many files were read, and how many dropped, to get here.
    pub changes: (usize, usize),
    /// Where a threshold makes the labels and a model predicts the score: the same people and folds,
    /// with the scores for truths. Only rank 0 has it.
    #[serde(skip)]
    pub with_scores: Option<Box<Self>>,
}

impl Cohort {
    /// The usable recordings that are not late.
    pub fn to_fit(&self) -> impl Iterator<Item = Usable<'_>> {
        self.usable().filter(|(found, _)| !self.late.contains(&found.id))
    }

    /// The persons with a recording to fit on.
    pub fn persons_to_fit(&self) -> HashSet<&str> {
        self.to_fit().map(|(found, _)| self.subjects[&found.subject].person.as_str()).collect()
    }

    /// Each person's values of a covariate, in lower case.
    pub fn of_persons(
        &self,
        of_subjects: &BTreeMap<String, String>,
    ) -> BTreeMap<&str, BTreeSet<String>> {
        let mut values = BTreeMap::<_, BTreeSet<_>>::new();
        for (subject, value) in of_subjects {
            if let Some(row) = self.subjects.get(subject) {
                values.entry(row.person.as_str()).or_default().insert(text::fold(value));
            }
        }
        values
    }

    /// Those of the named covariates that are known for a recording. A visit's own row comes before
    /// the subject's first.
    pub fn covariates_of(
        &self,
        subject: &str,
        session: Option<&str>,
        names: &[String],
    ) -> Covariates {
        let visit = self.truths.visit(subject, session);
        let value = |name: &String| {
            let of_visit = visit.and_then(|visit| visit.covariates.get(name));
            let value = of_visit.or_else(|| self.covariates.get(name)?.get(subject))?;
            Some((name.clone(), value.clone()))
        };
        names.iter().filter_map(value).collect()
    }

    pub fn usable(&self) -> impl Iterator<Item = Usable<'_>> {
        self.recordings
            .iter()
            .filter(|recording| recording.duplicate_of.is_none())
            .filter_map(|recording| Some((&recording.found, recording.scan.as_ref()?)))
    }

    /// Each usable recording, by id.
    pub fn files(&self) -> HashMap<&str, &Found> {
        self.usable().map(|(found, _)| (found.id.as_str(), found)).collect()
    }

    /// The subject of each usable recording, by id.
    pub fn subject_of(&self) -> HashMap<&str, &str> {
        self.usable().map(|(found, _)| (found.id.as_str(), found.subject.as_str())).collect()
    }
}
