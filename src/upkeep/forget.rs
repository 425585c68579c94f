//! `forget`: removes a person from a lake and its history, and keeps them from returning.
//!
//! Their files in the sources stay, and so do the weights that were trained on them. Both are
//! reported, for the user to deal with.

use std::collections::{BTreeSet, HashSet};

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use chrono::{Duration, Utc};

use super::vacuum::vacuum;
use crate::base::error::{Error, Result};
use crate::catalog::subject_digest;
use crate::lake::Lake;
use crate::lake::file::FileReader;
use crate::lake::rows::{Names, Row, cells};
use crate::lake::schema::{
    FIXED, FORGOTTEN, ForgottenRow, MODELS, ModelRow, PROBLEMS, RECORDINGS, RecordingRow, SUBJECTS,
    SubjectRow, split_key,
};
use crate::lake::table::Table;

/// What the lake had of a person.
pub struct Forgotten {
    /// Every subject id of the person.
    pub subjects: BTreeSet<String>,
    pub recordings: Vec<RecordingRow>,
    /// The stored models that were trained or validated on them.
    pub models: BTreeSet<String>,
    /// How many old files were removed with the tables' history.
    pub files: usize,
}

/// Makes the next run rebuild a unit, without its looking like a change of settings.
fn outdated(fingerprint: &str) -> String {
    format!("{fingerprint}!")
}

/// If it is interrupted, running it again finishes the work: the tables that say who the person
/// is are changed last.
pub fn forget(lake: &Lake, subject: &str, dry_run: bool) -> Result<Forgotten> {
    let mut blocklist = lake.table(FORGOTTEN)?;
    let mut forgotten = Forgotten::find(lake, subject)?;

    let key = subject_digest(subject);
    let is_blocked = blocklist.units().any(|unit| unit.key == key);
    let is_known = is_blocked || !forgotten.recordings.is_empty() || !forgotten.models.is_empty();
    if !is_known && !in_history(lake, subject)? {
        return Err(Error::failed(format!(
            "the lake has no subject `{subject}`; see its `subjects` table"
        )));
    }
    if dry_run {
        return Ok(forgotten);
    }

    if !is_blocked {
        blocklist.put(&key, "", &ForgottenRow::batch(&forgotten.digests()), &|_| false)?;
    }

    let mut names = lake.table_names()?;
    names.sort_by_key(|name| [RECORDINGS, SUBJECTS].iter().position(|last| last == name));
    for name in names.iter().filter(|name| *name != FORGOTTEN) {
        forgotten.scrub(&mut lake.table(name)?)?;
    }

    // A cutoff in the future also takes the files that were replaced a moment ago.
    forgotten.files = vacuum(lake, Utc::now() + Duration::seconds(5), false)?.len();
    Ok(forgotten)
}

/// Whether an earlier version of `recordings` has the subject: their files may have been removed
/// first.
fn in_history(lake: &Lake, subject: &str) -> Result<bool> {
    let files = lake.store.list(RECORDINGS).map(|listing| listing.files).unwrap_or_default();
    for entry in files.iter().filter(|entry| entry.path.contains("/part-")) {
        // A file that an interrupted write left behind is no part of any version.
        let Ok(file) = FileReader::open(&lake.store, &entry.path, entry.size) else { continue };

        let rows = file.metadata.metadata().file_metadata().num_rows() as usize;
        let all_rows = std::iter::once(0..rows).collect();
        for batch in file.read(all_rows, |field| field.name() == "subject")? {
            if cells::<String>(&batch?, "subject")?.any(|other| other == subject) {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

impl Forgotten {
    fn find(lake: &Lake, subject: &str) -> Result<Self> {
        let known: Vec<SubjectRow> = lake.table(SUBJECTS)?.rows(|_| true)?;
        let mut subjects = BTreeSet::from([subject.to_owned()]);
        if let Some(own) = known.iter().find(|row| row.subject == subject) {
            let same_person = known.iter().filter(|row| row.person == own.person);
            subjects.extend(same_person.map(|row| row.subject.clone()));
        }

        let mut recordings: Vec<RecordingRow> = lake.table(RECORDINGS)?.rows(|_| true)?;
        recordings.retain(|row| subjects.contains(&row.subject));

        let names_them = |names: &Names| names.iter().any(|name| subjects.contains(name));
        let stored: Vec<ModelRow> = lake.table(MODELS)?.rows(|_| true)?;
        let models = stored
            .into_iter()
            .filter(|row| names_them(&row.train_subjects) || names_them(&row.validation_subjects))
            .map(|row| row.model)
            .collect();

        Ok(Self { subjects, recordings, models, files: 0 })
    }

    /// What a later run knows them by: digests of their ids, and of their recordings' content.
    fn digests(&self) -> Vec<ForgottenRow> {
        let of_ids = self.subjects.iter().map(|subject| subject_digest(subject));
        let of_content = self.recordings.iter().filter_map(|row| row.content_hash.clone());
        of_ids.chain(of_content).map(|digest| ForgottenRow { digest }).collect()
    }

    /// Removes their rows from a table.
    fn scrub(&self, table: &mut Table) -> Result<()> {
        if table.name == MODELS {
            return self.scrub_models(table);
        }

        let ids: HashSet<&str> =
            self.recordings.iter().map(|row| row.recording_id.as_str()).collect();
        // Two cohorts may have one path, so a path names a recording only where there are none.
        let without_cohort = self.recordings.iter().filter(|row| row.cohort.is_none());
        let paths: HashSet<&str> = without_cohort.map(|row| row.path.as_str()).collect();
        let is_theirs = |column: &str, value: &str| match column {
            "subject" => self.subjects.contains(value),
            _ => ids.contains(value) || paths.contains(value),
        };

        // A query's result may hold them under any column name, and so may a problem's message.
        let name = table.name.as_str();
        let is_one_result = !FIXED.contains(&name) && table.units().any(|unit| unit.key == name);
        let drop_all = name == PROBLEMS || is_one_result;

        let without_theirs = |batch: &RecordBatch| {
            let mut keep = vec![!drop_all; batch.num_rows()];
            for column in ["subject", "recording_id", "path"] {
                for (keep, value) in keep.iter_mut().zip(cells::<Option<String>>(batch, column)?) {
                    if value.is_some_and(|value| is_theirs(column, &value)) {
                        *keep = false;
                    }
                }
            }
            Ok(filter_record_batch(batch, &BooleanArray::from(keep))?)
        };
        table.edit(&|key| ids.contains(split_key(key).1), &without_theirs, &outdated)
    }

    /// The models keep their rows and fingerprints, and lose only the person's ids.
    fn scrub_models(&self, table: &mut Table) -> Result<()> {
        let without_ids = |batch: &RecordBatch| {
            let rows: Vec<ModelRow> =
                ModelRow::read(batch)?.into_iter().map(|row| self.without(row)).collect();
            Ok(ModelRow::batch(&rows))
        };
        table.edit(&|_| false, &without_ids, &str::to_owned)
    }

    fn without(&self, row: ModelRow) -> ModelRow {
        let others = |names: &Names| {
            names.iter().filter(|name| !self.subjects.contains(*name)).cloned().collect()
        };
        ModelRow {
            train_subjects: others(&row.train_subjects),
            validation_subjects: others(&row.validation_subjects),
            test_subjects: others(&row.test_subjects),
            ..row
        }
    }
}
