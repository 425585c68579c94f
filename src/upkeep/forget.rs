//! `forget`: removes a person from a lake and its history, and keeps them from returning.
//!
//! It ends by searching every file for them, and names what it could not clean. Their files in the
//! sources stay, and so do the weights that were trained on them. Both are reported, for the user to
//! deal with.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use chrono::{DateTime, Duration, Utc};

use super::traces::{SUBJECT_COLUMNS, Traces, as_text};
use super::vacuum::{delete, unused_weights, vacuum_table};
use crate::base::error::{Error, Result};
use crate::catalog::{Blocklist, subject_digest};
use crate::engine::cohort::subject_id;
use crate::lake::file::FileReader;
use crate::lake::rows::{Names, Row, cells};
use crate::lake::schema::{
    FIXED, FORGOTTEN, MODELS, ModelRow, PROBLEMS, RECORDINGS, RUNS, RecordingRow, SUBJECTS,
    SubjectRow, split_key,
};
use crate::lake::table::{Erasure, FOREIGN, Table, outdated};
use crate::lake::{Lake, SCORING_FOLDER};
use crate::pipeline::unfinished;
use crate::training::stored::WEIGHTS_FOLDER;

/// What the lake had of a person.
pub struct Forgotten {
    /// Every subject id of the person.
    pub subjects: BTreeSet<String>,
    pub recordings: Vec<RecordingRow>,
    /// The ids of those, and of the recordings that they once had.
    recording_ids: BTreeSet<String>,
    /// The stored models that were trained or validated on them.
    pub models: BTreeSet<String>,
    /// The stages whose interrupted fits may have learnt from them, and are given up.
    pub fits: BTreeSet<String>,
    /// The tables of other programs that had them.
    pub users_tables: BTreeSet<String>,
    /// How many old files were removed with the tables' history.
    pub files: usize,
    /// The tables and files that still have them or may, and why.
    pub left: BTreeMap<String, String>,
    traces: Traces,
}

/// A cutoff that also takes what was replaced a moment ago.
fn all_history() -> DateTime<Utc> {
    Utc::now() + Duration::minutes(10)
}

/// If it is interrupted, running it again finishes the work: the tables that say who the person
/// is are changed last.
pub fn forget(lake: &Lake, subject: &str, dry_run: bool) -> Result<Forgotten> {
    let mut blocklist = lake.table(FORGOTTEN)?;
    blocklist.set_aside_lost()?;
    let mut blocklist = Blocklist(&mut blocklist);
    let mut forgotten = Forgotten::find(lake, subject)?;

    let mut names = lake.store.folders()?;
    names.retain(|name| !name.starts_with('_'));
    names.sort_by_key(|name| [RECORDINGS, SUBJECTS].iter().position(|last| last == name));

    let is_known = !forgotten.recording_ids.is_empty()
        || !forgotten.models.is_empty()
        || blocklist.digests()?.contains(&subject_digest(subject));
    if !is_known {
        require_cohort(lake, subject)?;
    }
    if !is_known && forgotten.search(lake, &names)?.is_empty() {
        return Err(Error::failed(format!(
            "the lake has no subject `{subject}`; see its `subjects` table"
        )));
    }

    if !dry_run {
        blocklist.add(forgotten.digests(subject))?;
        lake.store.delete_folder(SCORING_FOLDER)?;
        unfinished::forget(&lake.store, &forgotten.recording_ids)?;
    }
    for name in &names {
        forgotten.clean(lake, name, dry_run)?;
    }
    if dry_run {
        return Ok(forgotten);
    }

    let weights = unused_weights(lake, all_history(), false)?;
    delete(lake, &weights)?;
    forgotten.files += weights.len();

    let found = forgotten.search(lake, &names)?;
    forgotten.left.extend(found);
    Ok(forgotten)
}

/// Fails if an id that the lake does not know is a subject's without their cohort's name. Paths have
/// it, so the search would take it for someone whom the lake once had.
fn require_cohort(lake: &Lake, id: &str) -> Result<()> {
    let all: Vec<RecordingRow> = rows_of(lake, RECORDINGS)?;
    let meant = all.iter().filter(|row| id_in_cohort(row) == id);
    let meant: BTreeSet<String> = meant.map(|row| format!("`{}`", row.subject)).collect();
    if meant.is_empty() {
        return Ok(());
    }

    let meant = Vec::from_iter(meant).join(" or ");
    Err(Error::failed(format!("the lake has no subject `{id}`; did you mean {meant}?")))
}

/// A subject's id as their cohort's files and sheet have it.
fn id_in_cohort(row: &RecordingRow) -> &str {
    let rest =
        row.cohort.as_ref().and_then(|cohort| row.subject.strip_prefix(cohort)?.strip_prefix('/'));
    rest.unwrap_or(&row.subject)
}

/// What to search for. An id without its cohort's name counts too, unless someone else has it.
fn traces(
    subjects: &BTreeSet<String>,
    recording_ids: &BTreeSet<String>,
    others: &[RecordingRow],
) -> Result<Traces> {
    let of_others = others.iter().flat_map(|row| [&row.subject, id_in_cohort(row)]);
    let mut of_others: BTreeSet<String> = of_others.map(str::to_owned).collect();
    let cohorts: BTreeSet<&Option<String>> = others.iter().map(|row| &row.cohort).collect();

    let mut ids = subjects.clone();
    for (_, id) in subjects.iter().filter_map(|subject| subject.split_once('/')) {
        if !cohorts.contains(&None) && !of_others.contains(id) {
            ids.insert(id.to_owned());
            // After another cohort's name it is someone else's, who may once have been here.
            of_others.extend(cohorts.iter().map(|cohort| subject_id(cohort.as_deref(), id)));
        }
    }
    Traces::new(&ids, recording_ids, of_others.iter())
}

/// A table that says who the person is, which must be whole.
fn rows_of<R: Row>(lake: &Lake, name: &str) -> Result<Vec<R>> {
    let mut table = lake.table(name)?;
    table.set_aside_lost()?;
    if !table.lost.is_empty() {
        return Err(Error::failed(format!(
            "a file of the table `{name}` is lost; `neurolake run` mends that, and then forget again"
        )));
    }
    table.rows(|_| true)
}

/// The ids of the subjects' recordings in any version of `recordings`: their files may have been
/// removed first.
fn ids_in_history(lake: &Lake, subjects: &BTreeSet<String>) -> Result<BTreeSet<String>> {
    let files = lake.store.list(RECORDINGS).map(|listing| listing.files).unwrap_or_default();
    let is_data = |path: &str| path.ends_with(".parquet") && !path.contains("/_");

    let mut ids = BTreeSet::new();
    for entry in files.iter().filter(|entry| is_data(&entry.path)) {
        // A file that an interrupted write left behind is no part of any version.
        let Ok(file) = FileReader::open(&lake.store, &entry.path, entry.size) else { continue };

        for batch in
            file.read_all(|field| ["subject", "recording_id"].contains(&&**field.name()))?
        {
            let batch = batch?;
            let rows = cells::<String>(&batch, "subject")?.zip(cells(&batch, "recording_id")?);
            ids.extend(rows.filter(|(subject, _)| subjects.contains(subject)).map(|(_, id)| id));
        }
    }
    Ok(ids)
}

impl Forgotten {
    fn find(lake: &Lake, subject: &str) -> Result<Self> {
        let known: Vec<SubjectRow> = rows_of(lake, SUBJECTS)?;
        let mut subjects = BTreeSet::from([subject.to_owned()]);
        if let Some(own) = known.iter().find(|row| row.subject == subject) {
            let same_person = known.iter().filter(|row| row.person == own.person);
            subjects.extend(same_person.map(|row| row.subject.clone()));
        }

        let all: Vec<RecordingRow> = rows_of(lake, RECORDINGS)?;
        let (recordings, others): (Vec<_>, Vec<_>) =
            all.into_iter().partition(|row| subjects.contains(&row.subject));
        let mut recording_ids = ids_in_history(lake, &subjects)?;
        for row in &others {
            recording_ids.remove(&row.recording_id);
        }

        let names_them = |names: &Names| names.iter().any(|name| subjects.contains(name));
        let models = rows_of::<ModelRow>(lake, MODELS)?
            .into_iter()
            .filter(|row| names_them(&row.train_subjects) || names_them(&row.validation_subjects))
            .map(|row| row.model)
            .collect();

        Ok(Self {
            traces: traces(&subjects, &recording_ids, &others)?,
            fits: unfinished::having_seen(lake, &recording_ids)?,
            subjects,
            recordings,
            recording_ids,
            models,
            users_tables: BTreeSet::new(),
            files: 0,
            left: BTreeMap::new(),
        })
    }

    /// What a later run knows them by: digests of their ids, and of their recordings' content.
    fn digests(&self, subject: &str) -> Vec<String> {
        let further = self.subjects.iter().filter(|other| *other != subject);
        let of_ids = [subject].into_iter().chain(further.map(String::as_str)).map(subject_digest);
        of_ids.chain(self.recordings.iter().filter_map(|row| row.content_hash.clone())).collect()
    }

    /// Removes them from one table and its history. A user's table that cannot be changed is noted.
    fn clean(&mut self, lake: &Lake, name: &str, dry_run: bool) -> Result<()> {
        let mut table = match lake.table(name) {
            Ok(table) if table.version().is_some() => table,
            // The search at the end covers the files of a folder that is no table, or a broken one.
            _ => return Ok(()),
        };
        if table.is_users() {
            if let Err(error) = self.clean_users(lake, &mut table, dry_run) {
                self.left.insert(name.to_owned(), format!("it could not be changed: {error}"));
            }
            return Ok(());
        }
        if dry_run {
            return Ok(());
        }

        if name != FORGOTTEN {
            table.set_aside_lost()?;
            self.erase_from_ours(&mut table)?;
        }
        self.files += vacuum_table(lake, &table, all_history(), false)?.len();
        if table.exists() && self.is_in_log(lake, &table)? {
            table.clear_log(table.remembered_files()?.into_iter())?;
        }
        Ok(())
    }

    /// A user's table loses its history only if the person is in it.
    fn clean_users(&mut self, lake: &Lake, table: &mut Table, dry_run: bool) -> Result<()> {
        let rows = |batch: &RecordBatch| self.without_their_rows(batch);
        let erasure = Erasure { units: &|_| false, rows: &rows, restamp: &str::to_owned };
        let had_rows = table.erase(&erasure, dry_run)?;
        if had_rows {
            table.require_plain()?;
        }

        // Old files without them are left for the user's own vacuum.
        let mut gone = table.remembered_files()?;
        let mut old = Vec::new();
        for entry in lake.store.list(&table.name)?.files {
            let file = &entry.path[table.name.len() + 1..];
            if gone.contains(file) && self.traces.in_file(&lake.store, &entry, false)?.is_some() {
                old.push(entry);
            } else {
                gone.remove(file);
            }
        }
        if !had_rows && old.is_empty() && !self.is_only_in_log(lake, table)? {
            return Ok(());
        }

        table.require_plain()?;
        if !dry_run {
            delete(lake, &old)?;
            self.files += old.len();
            lake.store.delete_empty_folders(&table.name);
            table.clear_log(gone.into_iter())?;
        }
        self.users_tables.insert(table.name.clone());
        Ok(())
    }

    /// While rows that cannot be removed have them, ending the table's history would gain nothing.
    fn is_only_in_log(&self, lake: &Lake, table: &Table) -> Result<bool> {
        if !self.is_in_log(lake, table)? {
            return Ok(false);
        }

        let live: HashSet<String> = table.files.iter().map(|file| table.path_of(file)).collect();
        for entry in
            lake.store.list(&table.name)?.files.iter().filter(|own| live.contains(&own.path))
        {
            if self.traces.in_file(&lake.store, entry, false)?.is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn is_in_log(&self, lake: &Lake, table: &Table) -> Result<bool> {
        for entry in lake.store.list(&table.log_folder())?.files {
            if self.traces.in_file(&lake.store, &entry, false)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Each file that has them or cannot be read, and where or why.
    fn search(&self, lake: &Lake, folders: &[String]) -> Result<BTreeMap<String, String>> {
        let is_ours = |name: &&String| {
            lake.table(name).is_ok_and(|table| table.version().is_some() && !table.is_users())
        };
        let ours: HashSet<&str> = folders.iter().filter(is_ours).map(String::as_str).collect();

        let listing = lake.store.list("")?;
        let mut found = BTreeMap::new();
        for entry in &listing.files {
            // Weights know recordings only by their hashes.
            let folder = entry.path.split('/').next().unwrap_or_default();
            if folder == WEIGHTS_FOLDER && entry.path.ends_with(".safetensors") {
                continue;
            }

            let place = self.traces.in_file(&lake.store, entry, !ours.contains(folder));
            let place = place.unwrap_or_else(|error| Some(format!("it cannot be read: {error}")));
            found.extend(place.map(|place| (entry.path.clone(), place)));
        }
        Ok(found)
    }

    /// Leaves out the rows that a column of ids or paths says are theirs.
    fn without_their_rows(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        // Two cohorts may have one path, so a path names a recording only where there are none.
        let without_cohort = self.recordings.iter().filter(|row| row.cohort.is_none());
        let paths: BTreeSet<String> = without_cohort.map(|row| row.path.clone()).collect();

        let mut keep = vec![true; batch.num_rows()];
        for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
            let theirs = match field.name().to_lowercase().as_str() {
                _ if column.data_type().is_nested() => continue,
                "recording_id" => &self.recording_ids,
                "path" => &paths,
                name if SUBJECT_COLUMNS.contains(&name) => &self.subjects,
                _ => continue,
            };

            for (keep, cell) in keep.iter_mut().zip(as_text(column)?.as_string::<i32>()) {
                *keep &= !cell.is_some_and(|cell| theirs.contains(cell));
            }
        }
        Ok(filter_record_batch(batch, &BooleanArray::from(keep))?)
    }

    fn erase_from_ours(&self, table: &mut Table) -> Result<()> {
        let name = table.name.clone();

        // A query's result may hold them under any column name, and so may a problem's message.
        // Once another program has rewritten a table, only its columns tell what it is.
        let by_recording = table.schema().is_some_and(|all| all.index_of("recording_id").is_ok());
        let is_result = |key: &str| key == name || key == FOREIGN && !by_recording;
        let is_one_result =
            !FIXED.contains(&&*name) && table.units().any(|unit| is_result(&unit.key));

        let rows = |batch: &RecordBatch| match name.as_str() {
            _ if is_one_result => Ok(batch.slice(0, 0)),
            PROBLEMS => Ok(batch.slice(0, 0)),
            MODELS => self.without_their_ids(batch),
            RUNS => self.without_their_failures(batch),
            SUBJECTS => self.without_their_subjects(batch),
            _ => self.without_their_rows(batch),
        };
        let units = |key: &str| self.recording_ids.contains(split_key(key).1);
        // The models keep their fingerprints, and so go on scoring.
        let restamp: &dyn Fn(&str) -> String =
            if name == MODELS { &str::to_owned } else { &outdated };
        table.erase(&Erasure { units: &units, rows: &rows, restamp }, false)?;
        Ok(())
    }

    /// The other columns of `subjects` are the sheet's, and may have any name.
    fn without_their_subjects(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let is_others = |subject: String| Some(!self.subjects.contains(&subject));
        Ok(filter_record_batch(batch, &cells(batch, "subject")?.map(is_others).collect())?)
    }

    fn without_their_failures(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let is_others = |reason: String| Some(!self.traces.are_in(reason.as_bytes()));
        Ok(filter_record_batch(batch, &cells(batch, "reason")?.map(is_others).collect())?)
    }

    fn without_their_ids(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let others = |names: &Names| {
            names.iter().filter(|name| !self.subjects.contains(*name)).cloned().collect()
        };
        let without = |row: &ModelRow| ModelRow {
            train_subjects: others(&row.train_subjects),
            validation_subjects: others(&row.validation_subjects),
            test_subjects: others(&row.test_subjects),
            ..row.clone()
        };

        let rows = ModelRow::read(batch)?;
        let rest: Vec<ModelRow> = rows.iter().map(without).collect();
        Ok(if rest == rows { batch.clone() } else { ModelRow::batch(&rest) })
    }
}
