//! The `forgotten` table, which keeps a forgotten person from being taken in again.
//!
//! Nothing could compute it anew, so each unit's digests are in its note as well as in its rows.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::LazyLock;

use regex::Regex;

use super::listing::recording_id;
use crate::base::error::Result;
use crate::base::hash::fingerprint;
use crate::engine::cohort::{Found, Problem, subject_id};
use crate::lake::file::Unit;
use crate::lake::rows::Row;
use crate::lake::schema::ForgottenRow;
use crate::lake::table::Table;

/// An id is looked for in up to so many words of a path.
const MAX_WORDS: usize = 5;
const REDACTED: &str = "(forgotten)";

static WORD: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"[\p{L}\p{N}]+").expect("the pattern is valid"));

/// What stands for a forgotten subject id in the lake.
pub fn subject_digest(subject: &str) -> String {
    fingerprint(&("subject", subject))
}

/// Says that the subjects who were forgotten while the sources named no cohort are of this one.
fn heir_digest(cohort: &str) -> String {
    fingerprint(&("once unnamed", cohort))
}

/// `id` is without the cohort's name.
pub fn is_forgotten(digests: &HashSet<String>, cohort: Option<&str>, id: &str) -> bool {
    let has = |subject: &str| digests.contains(&subject_digest(subject));
    let is_heir = |cohort: &str| digests.contains(&heir_digest(cohort));
    has(&subject_id(cohort, id)) || cohort.is_some_and(|cohort| has(id) && is_heir(cohort))
}

/// The digests to add once a source has got a `cohort`, which changes all its subjects' ids. Such a
/// source has files that `events` still knows by the id that they had without one.
pub fn of_named_cohorts(files: &[Found], events: &Table) -> Vec<String> {
    if files.iter().all(|found| found.cohort.is_none()) {
        return Vec::new();
    }

    let stored: HashMap<&String, &String> =
        events.units().map(|unit| (&unit.key, &unit.fingerprint)).collect();
    let was_unnamed = |found: &&Found| {
        let then = stored.get(&recording_id(found.modality, None, &found.path));
        then.is_some_and(|then| then.ends_with(&fingerprint(&found.stamp)))
    };
    let cohorts: BTreeSet<&String> =
        files.iter().filter(was_unnamed).flat_map(|found| &found.cohort).collect();
    cohorts.into_iter().map(|cohort| heir_digest(cohort)).collect()
}

/// Whether an id looks like nothing else, and so means its subject wherever it stands as a word.
pub fn is_distinctive(id: &str) -> bool {
    let has = |kind: fn(char) -> bool| id.chars().any(kind);
    id.chars().count() >= 4 && has(char::is_numeric) && has(char::is_alphabetic)
}

/// Takes forgotten ids out of the problem of a file that has no subject, such as one that `match`
/// does not take.
pub fn redact(problem: &mut Problem, digests: &HashSet<String>) {
    let path = problem.path.clone();
    let words: Vec<_> = WORD.find_iter(&path).collect();
    for (at, first) in words.iter().enumerate() {
        for last in words[at..].iter().take(MAX_WORDS) {
            let id = &path[first.start()..last.end()];
            if is_distinctive(id) && is_forgotten(digests, problem.cohort.as_deref(), id) {
                problem.path = problem.path.replace(id, REDACTED);
                problem.finding.message = problem.finding.message.replace(id, REDACTED);
            }
        }
    }
}

/// A unit of an earlier release has no note, but its key is the digest of the person's id.
fn noted(unit: &Unit) -> Vec<String> {
    let digests = unit.note.as_ref().and_then(|note| serde_json::from_str(note.get()).ok());
    digests.unwrap_or_else(|| vec![unit.key.clone()])
}

pub struct Blocklist<'a>(pub &'a mut Table);

impl Blocklist<'_> {
    fn lost(&self) -> Vec<String> {
        self.0.lost.iter().flat_map(|file| &file.units).flat_map(noted).collect()
    }

    pub fn digests(&self) -> Result<HashSet<String>> {
        let rows: Vec<ForgottenRow> = self.0.rows(|_| true)?;
        Ok(rows.into_iter().map(|row| row.digest).chain(self.lost()).collect())
    }

    /// Adds the digests that it does not have yet, and those of lost files, in one commit.
    pub fn add(&mut self, mut digests: Vec<String>) -> Result<()> {
        let known = self.digests()?;
        digests.retain(|digest| !known.contains(digest));
        digests.extend(self.lost());
        let Some(key) = digests.first() else { return Ok(()) };

        let rows: Vec<_> =
            digests.iter().map(|digest| ForgottenRow { digest: digest.clone() }).collect();
        let mut writer = self.0.writer(ForgottenRow::schema())?;
        writer.write(&ForgottenRow::batch(&rows))?;
        writer.end_unit(key, "", Some(serde_json::value::to_raw_value(&digests)?));
        self.0.replace(&ForgottenRow::schema(), vec![writer.finish()?], &|_| false)
    }

    /// [`Self::add`], which reads nothing if there is nothing to add.
    pub fn complete(&mut self, digests: Vec<String>) -> Result<()> {
        if self.0.lost.is_empty() && digests.is_empty() { Ok(()) } else { self.add(digests) }
    }
}
