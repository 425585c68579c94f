//! Finding the units of `models` again after another program has rewritten its files.
//!
//! Other tables are simply computed again. A kept model cannot be, and its rows say all that the
//! lost tag did.

use super::Table;
use crate::base::error::Result;
use crate::lake::file::{DataFile, Unit};
use crate::lake::rows::Row;
use crate::lake::schema::ModelRow;

impl Table {
    /// Changes nothing in the store. A file that cannot be read, or that lacks a model's folds in
    /// their order, stays foreign.
    pub(in crate::lake) fn adopt_models(&mut self) {
        for at in 0..self.files.len() {
            if self.files[at].is_foreign()
                && !self.is_users()
                && let Ok(Some(units)) = self.models_in(&self.files[at])
            {
                self.files[at].units = units;
            }
        }
    }

    fn models_in(&self, file: &DataFile) -> Result<Option<Vec<Unit>>> {
        let mut rows = Vec::new();
        for batch in self.reader(file)?.read_all(|_| true)? {
            rows.extend(ModelRow::read(&batch?)?);
        }

        let mut units: Vec<Unit> = Vec::new();
        for folds in rows.chunk_by(|a, b| a.model == b.model && a.version == b.version) {
            let ModelRow { model, version, .. } = &folds[0];
            let is_in_order = (0..).zip(folds).all(|(fold, row)| row.fold == fold);
            if !is_in_order || self.units().chain(&units).any(|unit| unit.key == *model) {
                return Ok(None);
            }

            let fingerprint = version.clone();
            units.push(Unit { key: model.clone(), fingerprint, rows: folds.len(), note: None });
        }
        Ok(Some(units))
    }
}
