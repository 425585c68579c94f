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
        let file = tempfile::tempfile().within("creating a file in TMPDIR")?;
        Ok(Self { file, end: AtomicU64::new(0) })
    }

    /// Several threads may push at once, since each reserves its bytes before it writes them.
    pub fn push<T: Pod>(&self, values: &[T]) -> Result<Ticket> {
        let bytes: &[u8] = bytemuck::cast_slice(values);
        let start = self.end.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        self.file.write_all_at(bytes, start).within("writing to a file in TMPDIR")?;
        Ok(Ticket { start, count: values.len() })
    }

    /// `T` must be the type that was pushed.
    pub fn get<T: Pod>(&self, ticket: Ticket) -> Result<Vec<T>> {
        let mut values = vec![T::zeroed(); ticket.count];
        self.file.read_exact_at(bytemuck::cast_slice_mut(&mut values), ticket.start)?;
        Ok(values)
    }
}
