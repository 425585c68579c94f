//! Gives each prediction to its windows and its fold. It refuses one for a person whom that fold
//! does not test, for a window that the lake does not have, and a second one for any window.

use std::collections::{BTreeMap, HashMap};

use super::file::Prediction;
use crate::base::error::{Error, Result, Within};
use crate::engine::stage::Context;
use crate::eval::split::Role;
use crate::training::people::{Learning, People};
use crate::training::windows::Indexer;

/// A stated `start_s` may be rounded by this much.
const START_TOLERANCE_S: f64 = 0.006;

/// One fold's probabilities, by recording id and window index. It names no subject.
pub type Probabilities = BTreeMap<String, BTreeMap<i32, f64>>;

/// Each window's start, by its index.
type Starts = BTreeMap<i32, f64>;

pub struct Folds<'a> {
    /// The `windows` stage.
    input: &'a str,
    people: Vec<People<'a>>,
    subject_of: HashMap<&'a str, &'a str>,
    /// The windows of every usable recording, by subject and recording id.
    windows: HashMap<&'a str, BTreeMap<&'a str, Starts>>,
    pub probabilities: Vec<Probabilities>,
}

impl<'a> Folds<'a> {
    /// The lake's folds, without any prediction.
    pub fn new(input: &'a str, context: &Context<'a>) -> Result<Self> {
        let people = People::of_folds(context.cohort, Learning::Supervised)?;
        let subject_of = context.cohort.subject_of();
        let table = context.tables.get(input)?;
        let table = table.borrow();
        let indexer = Indexer::new(context.tables.lake.store.clone());

        let mut windows: HashMap<&str, BTreeMap<&str, Starts>> = HashMap::new();
        for (id, span) in table.spans() {
            let Some((&id, &subject)) = subject_of.get_key_value(id) else { continue };
            let rows = indexer.windows(&span)?;
            let starts = rows.iter().map(|(row, _)| (row.window_index, row.start_s)).collect();
            windows.entry(subject).or_default().insert(id, starts);
        }

        let probabilities = vec![Probabilities::new(); people.len()];
        Ok(Self { input, people, subject_of, windows, probabilities })
    }

    pub fn add(&mut self, prediction: &Prediction) -> Result<()> {
        self.add_to_windows(prediction).within(format_args!("row {}", prediction.row))
    }

    fn add_to_windows(&mut self, prediction: &Prediction) -> Result<()> {
        let subject = self.subject(prediction)?;
        self.require_tested(subject, prediction.fold)?;

        for (id, index) in self.windows_of(subject, prediction)? {
            let of_recording = self.probabilities[prediction.fold].entry(id.to_owned());
            if of_recording.or_default().insert(index, prediction.probability).is_some() {
                return Err(Error::failed(format!(
                    "an earlier row has a prediction for the same window of `{subject}`; \
                     a row for one window needs `recording_id` and `window_index`"
                )));
            }
        }
        Ok(())
    }

    fn subject(&self, prediction: &Prediction) -> Result<&'a str> {
        let Some(id) = &prediction.recording_id else {
            let stated = prediction.subject.as_deref();
            let stated = stated.ok_or_else(|| Error::failed("it names no subject or recording"))?;
            let known = self.windows.get_key_value(stated).map(|(subject, _)| *subject);
            return known.ok_or_else(|| {
                Error::failed(format!("`{}` has no subject `{stated}`", self.input))
            });
        };

        let Some(&subject) = self.subject_of.get(id.as_str()) else {
            return Err(Error::failed(format!("`{}` has no recording `{id}`", self.input)));
        };
        match &prediction.subject {
            Some(stated) if stated != subject => {
                Err(Error::failed(format!("recording `{id}` is of `{subject}`, not of `{stated}`")))
            }
            _ => Ok(subject),
        }
    }

    fn require_tested(&self, subject: &str, fold: usize) -> Result<()> {
        let Some(people) = self.people.get(fold) else {
            let count = self.people.len();
            return Err(Error::failed(format!(
                "the split has {count} folds, counted from 0, and no fold {fold}"
            )));
        };

        let place = match people.role(subject) {
            Some(Role::Test) => return Ok(()),
            Some(role) => format!("has the role `{}` there", role.name()),
            None => "is not in the split".to_owned(),
        };
        Err(Error::failed(format!(
            "`{subject}` is not among the test people of fold {fold}, and {place}; take the folds \
             from the table `splits`, and train again whenever that changes"
        )))
    }

    /// The recording id and index of each window that a prediction is about; at least one.
    fn windows_of(&self, subject: &str, prediction: &Prediction) -> Result<Vec<(&'a str, i32)>> {
        let Prediction { recording_id, window_index, start_s, .. } = prediction;
        if recording_id.is_none() && (window_index.is_some() || start_s.is_some()) {
            return Err(Error::failed("a row for one window needs its `recording_id`"));
        }

        let indices = window_index.map_or(0..=i32::MAX, |index| index..=index);
        let is_stated = |own_s: f64| start_s.is_none_or(|s| (s - own_s).abs() <= START_TOLERANCE_S);
        let mut found = Vec::new();
        for (&id, starts) in self.windows.get(subject).into_iter().flatten() {
            if recording_id.as_ref().is_none_or(|stated| stated == id) {
                let stated = starts.range(indices.clone()).filter(|(_, own_s)| is_stated(**own_s));
                found.extend(stated.map(|(&index, _)| (id, index)));
            }
        }

        if found.is_empty() {
            return Err(Error::failed(format!(
                "`{}` has no such window of `{subject}`; predict again if its settings have changed",
                self.input
            )));
        }
        Ok(found)
    }

    /// How many windows have a prediction, and how many are of tested people.
    pub fn coverage(&self) -> (usize, usize) {
        let predicted = self.probabilities.iter().flat_map(BTreeMap::values).map(BTreeMap::len);

        let is_tested =
            |subject: &str| self.people.iter().any(|fold| fold.role(subject) == Some(Role::Test));
        let tested = self.windows.iter().filter(|(subject, _)| is_tested(subject));
        let tested = tested.flat_map(|(_, recordings)| recordings.values()).map(BTreeMap::len);
        (predicted.sum(), tested.sum())
    }
}
