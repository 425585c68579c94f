//! Merging small files, so that many small passes do not slow a table down.
//!
//! A file is merged only with many of about its size. A row is therefore copied a few times in
//! all, and not again at every merge.

use super::Table;
use super::log::Change;
use crate::base::error::Result;
use crate::lake::buckets;
use crate::lake::file::DataFile;

/// Files below this size are merged once more than `SMALL_FILES` are within a factor of `ALIKE`.
const SMALL_BYTES: u64 = 8 << 20;
const SMALL_FILES: usize = 16;
const ALIKE: u64 = 8;
/// The size that merging aims at.
pub(super) const MERGED_BYTES: u64 = 64 << 20;
/// About what a unit's fingerprint and note add to the cost of copying it.
const UNIT_BYTES: u64 = 500;

fn cost(file: &DataFile) -> u64 {
    file.size + UNIT_BYTES * file.units.len() as u64
}

/// The files of which there are too many of about one size, and all smaller ones.
fn worth_merging(files: &[DataFile]) -> Vec<DataFile> {
    let is_bucket = |file: &DataFile| file.units.iter().any(|unit| buckets::is_bucket(&unit.key));
    let mut small: Vec<&DataFile> = files
        .iter()
        .filter(|file| file.size < SMALL_BYTES && !file.is_foreign() && !is_bucket(file))
        .collect();
    small.sort_by_key(|file| cost(file));

    let are_alike = |files: &&[&DataFile]| cost(files[SMALL_FILES]) <= ALIKE * cost(files[0]);
    let Some(alike) = small.windows(SMALL_FILES + 1).rfind(are_alike) else { return Vec::new() };
    let limit = ALIKE * cost(alike[0]);
    small.retain(|file| cost(file) <= limit);

    small.sort_by_key(|file| file.units.first().map(|unit| &unit.key));
    small.into_iter().cloned().collect()
}

impl Table {
    /// Leaves alone a table that this process has not written to, and so may be another's to write.
    pub fn compact(&mut self) -> Result<()> {
        let Some(schema) = self.schema().filter(|_| self.written) else { return Ok(()) };
        let small = worth_merging(&self.files);
        if small.is_empty() {
            return Ok(());
        }

        let total_bytes: u64 = small.iter().map(|file| file.size).sum();
        let merged_count = total_bytes.div_ceil(MERGED_BYTES) as usize;
        let mut merged = Vec::new();
        for files in small.chunks(small.len().div_ceil(merged_count)) {
            merged.push(self.copy(&schema, files, &|_| true)?);
        }

        self.commit(&schema, merged, &small, Change::Layout)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_file_is_copied_a_few_times_and_large_ones_not_for_its_sake() {
        let file = |name: String, size| DataFile { name, size, ..DataFile::default() };
        let mut files: Vec<_> = (0..12).map(|at| file(format!("large {at}"), 4 << 20)).collect();

        let mut copied_bytes = 0;
        for pass in 0..2000 {
            files.push(file(format!("new {pass}"), 1000));
            let merged = worth_merging(&files);
            let size: u64 = merged.iter().map(|file| file.size).sum();
            files.retain(|file| merged.iter().all(|gone| gone.name != file.name));
            files.extend((size > 0).then(|| file(format!("merged {pass}"), size)));

            copied_bytes += size;
            assert!(files.len() <= 12 + 3 * SMALL_FILES);
        }
        assert_eq!(files[11].name, "large 11");
        assert!(copied_bytes < 3 * 2000 * 1000, "{copied_bytes} bytes were copied");
    }
}
