//! Values computed once and read many times, kept in a temporary file and not in memory.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering};

use bytemuck::Pod;

use crate::base::error::{Result, Within};

/// The file has no name, so it goes when the process does.
pub struct Spool {
    file: File,
    end: AtomicU64,
}

/// Where some values are in a spool.
#[derive(Debug, Clone, Copy, Default)]
pub struct Ticket {
    start: u64,
    count: usize,
}

impl Spool {
    pub fn new() -> Result<Self> {
        Ok(Self {
            file: tempfile::tempfile().within("creating a file in TMPDIR")?,
            end: AtomicU64::new(0),
        })
    }

    pub fn push<T: Pod>(&self, values: &[T]) -> Result<Ticket> {
        let start = self.end.fetch_add(size_of_val(values) as u64, Ordering::Relaxed);
        self.file
            .write_all_at(bytemuck::cast_slice(values), start)
            .within("writing to a file in TMPDIR")?;
        Ok(Ticket { start, count: values.len() })
    }

    pub fn get<T: Pod>(&self, ticket: Ticket) -> Result<Vec<T>> {
        let mut values = vec![T::zeroed(); ticket.count];
        self.file.read_exact_at(bytemuck::cast_slice_mut(&mut values), ticket.start)?;
        Ok(values)
    }
}
