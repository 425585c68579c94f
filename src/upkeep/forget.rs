//! `forget`: removes a person from a lake and its history, and keeps them from returning.

use std::collections::{BTreeSet, HashSet};

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use chrono::{Duration, Utc};

use super::vacuum::vacuum;
use crate::base::error::{Error, Result};
use crate::catalog::subject_digest;
use crate::lake::Lake;
use crate::lake::rows::{Names, Row, cells};
use crate::lake::schema::{
    FIXED, FORGOTTEN, ForgottenRow, MODELS, ModelRow, PROBLEMS, RECORDINGS, RecordingRow, SUBJECTS,
    SubjectRow, split_key,
};
use crate::lake::table::Table;

#[derive(Default)]
pub struct Forgotten {
    /// Every subject id of the person.
    pub subjects: BTreeSet<String>,
    pub recordings: Vec<RecordingRow>,
    /// The stored models that were trained or validated on them.
    pub models: BTreeSet<String>,
    pub files: usize,
}

/// Makes the next run rebuild a unit, without its looking like a change of settings.
fn outdated(fingerprint: &str) -> String {
    format!("{fingerprint}!")
}

/// If it is interrupted, running it again finishes the work: the tables that say who the person
/// is are changed last.
pub fn forget(lake: &Lake, subject: &str, dry_run: bool) -> Result<Forgotten> {
    let mut list = lake.table(FORGOTTEN)?;
    let known: Vec<SubjectRow> = lake.table(SUBJECTS)?.rows(|_| true)?;
    let person = known.iter().find(|row| row.subject == subject).map(|row| &row.person);
    let ids = known.iter().filter(|row| Some(&row.person) == person).map(|row| row.subject.clone());
    let mut forgotten = Forgotten {
        subjects: ids.chain([subject.to_owned()]).collect(),
        recordings: lake.table(RECORDINGS)?.rows(|_| true)?,
        ..Forgotten::default()
    };
    forgotten.recordings.retain(|row| forgotten.subjects.contains(&row.subject));
    let names_them = |names: &Names| names.iter().any(|name| forgotten.subjects.contains(name));
    let models: Vec<ModelRow> = lake.table(MODELS)?.rows(|_| true)?;
    forgotten.models = models
        .iter()
        .filter(|row| names_them(&row.train_subjects) || names_them(&row.validation_subjects))
        .map(|row| row.model.clone())
        .collect();
    let listed = list.units().any(|unit| unit.key == subject_digest(subject));
    if forgotten.recordings.is_empty()
        && forgotten.models.is_empty()
        && !listed
        && !in_history(lake, subject)?
    {
        return Err(Error::failed(format!(
            "the lake has no subject `{subject}`; see its `subjects` table"
        )));
    }
    if dry_run {
        return Ok(forgotten);
    }
    if !listed {
        let digests = forgotten
            .subjects
            .iter()
            .map(|subject| subject_digest(subject))
            .chain(forgotten.recordings.iter().filter_map(|row| row.content_hash.clone()));
        list.put(
            &subject_digest(subject),
            "",
            &ForgottenRow::batch(
                &digests.map(|digest| ForgottenRow { digest }).collect::<Vec<_>>(),
            ),
            &|_| false,
        )?;
    }
    let mut names = lake.table_names()?;
    names.sort_by_key(|name| [RECORDINGS, SUBJECTS].iter().position(|last| last == name));
    for name in names.iter().filter(|name| *name != FORGOTTEN) {
        forgotten.scrub(&mut lake.table(name)?)?;
    }
    forgotten.files = vacuum(lake, Utc::now() + Duration::seconds(5), false)?.len();
    Ok(forgotten)
}

/// Whether an earlier version of `recordings` has the subject: their files may have been removed first.
fn in_history(lake: &Lake, subject: &str) -> Result<bool> {
    for entry in lake
        .store
        .list(RECORDINGS)
        .map(|listing| listing.files)
        .unwrap_or_default()
        .iter()
        .filter(|entry| entry.path.contains("/part-"))
    {
        // A file that an interrupted write left behind is no part of any version.
        let Ok(file) = crate::lake::file::FileReader::open(&lake.store, &entry.path, entry.size)
        else {
            continue;
        };
        let rows = file.metadata.metadata().file_metadata().num_rows() as usize;
        for batch in
            file.read(std::iter::once(0..rows).collect(), |field| field.name() == "subject")?
        {
            if cells::<String>(&batch?, "subject")?.any(|other| other == subject) {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

impl Forgotten {
    fn scrub(&self, table: &mut Table) -> Result<()> {
        let ids: HashSet<&str> =
            self.recordings.iter().map(|row| row.recording_id.as_str()).collect();
        let paths: HashSet<&str> = self.recordings.iter().map(|row| row.path.as_str()).collect();
        let name = table.name.clone();
        // A query's result may hold them under any column name, and so may a problem's message.
        let derived = name == PROBLEMS
            || !FIXED.contains(&name.as_str()) && table.units().any(|unit| unit.key == name);
        if name == MODELS {
            return table.edit(
                &|_| false,
                &|batch| {
                    Ok(ModelRow::batch(
                        &ModelRow::read(batch)?
                            .into_iter()
                            .map(|row| self.without(row))
                            .collect::<Vec<_>>(),
                    ))
                },
                &str::to_owned,
            );
        }
        let theirs = |batch: &RecordBatch| {
            let mut keep = vec![!derived; batch.num_rows()];
            for column in ["subject", "recording_id", "path"] {
                let is_theirs = |value: &str| {
                    if column == "subject" {
                        self.subjects.contains(value)
                    } else {
                        ids.contains(value) || paths.contains(value)
                    }
                };
                keep.iter_mut()
                    .zip(cells::<Option<String>>(batch, column)?)
                    .for_each(|(keep, value)| *keep &= !value.as_deref().is_some_and(is_theirs));
            }
            Ok(filter_record_batch(batch, &BooleanArray::from(keep))?)
        };
        table.edit(&|key| ids.contains(split_key(key).1), &theirs, &outdated)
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
