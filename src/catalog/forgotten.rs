//! The `forgotten` table, which keeps a forgotten person from being taken in again.
//!
//! Nothing could compute it anew, so each unit's digests are in its note as well as in its rows.

use std::collections::HashSet;

use crate::base::error::Result;
use crate::base::hash::fingerprint;
use crate::lake::file::Unit;
use crate::lake::rows::Row;
use crate::lake::schema::ForgottenRow;
use crate::lake::table::Table;

/// What stands for a forgotten subject id in the lake.
pub fn subject_digest(subject: &str) -> String {
    fingerprint(&("subject", subject))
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

    /// Writes the rows of lost files again.
    pub fn restore(&mut self) -> Result<()> {
        if self.0.lost.is_empty() { Ok(()) } else { self.add(Vec::new()) }
    }
}
