//! Open files of a store: one that is read in pieces, and one that is being written.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::io::AsyncWriteExt;

use super::listing::stamp;
use super::{REQUEST_BYTES, Store};
use crate::base::error::{Result, Within};
use crate::lake::block_on;
use crate::lake::durable::{create_folder, sync_folder};

const WRITE_BUFFER_BYTES: usize = 256 << 10;
/// How many parts of one file are sent to S3 at a time.
const UPLOAD_PARTS: usize = 2;

impl Store {
    /// Opens a file for reading in pieces. On S3 a known `size` spares a request.
    pub fn reader(&self, path: &str, size: Option<u64>) -> Result<Reader> {
        if let Some(folder) = &self.folder {
            let file = File::open(folder.join(path))?;
            return Ok(Reader { size: file.metadata()?.len(), source: Source::File(file) });
        }

        let key = self.key(path)?;
        let size = match size {
            Some(size) => size,
            None => block_on(self.objects.head(&key))?.size,
        };
        Ok(Reader { size, source: Source::Object(self.objects.clone(), key) })
    }

    /// [`Self::reader`], or `None` if there is no such file. On S3 a file whose `size` is known is
    /// taken to be there.
    pub fn reader_if_there(&self, path: &str, mut size: Option<u64>) -> Result<Option<Reader>> {
        if let Some(folder) = &self.folder {
            if !folder.join(path).try_exists()? {
                return Ok(None);
            }
        } else if size.is_none() {
            match block_on(self.objects.head(&self.key(path)?)) {
                Err(object_store::Error::NotFound { .. }) => return Ok(None),
                found => size = Some(found?.size),
            }
        }

        Ok(Some(self.reader(path, size)?))
    }

    /// For each path below `prefix` and the size that it should have, whether the file is there with
    /// that size. In a folder it must also end as Parquet does, which one of zeros does not.
    pub fn whole_parquet_files(&self, prefix: &str, files: &[(String, u64)]) -> Result<Vec<bool>> {
        if self.folder.is_none() && !files.is_empty() {
            let listed = self.list(prefix)?.files;
            let sizes: HashMap<_, _> = listed.iter().map(|file| (&file.path, file.size)).collect();
            return Ok(files.iter().map(|(path, size)| sizes.get(path) == Some(size)).collect());
        }

        let is_whole = |path: &str, size: u64| -> Result<bool> {
            let reader = self.reader_if_there(path, None)?;
            let Some(reader) = reader.filter(|reader| reader.size == size && size >= 4) else {
                return Ok(false);
            };
            let mut ending = [0; 4];
            reader.read_into(size - 4, &mut ending)?;
            Ok(&ending == b"PAR1")
        };
        files.iter().map(|(path, size)| is_whole(path, *size).within(path)).collect()
    }

    /// Starts a new file. Until it is finished it may be incomplete, so nothing may name it before.
    pub fn create(&self, path: &str) -> Result<Sink> {
        let Some(folder) = &self.folder else {
            let key = self.key(path)?;
            let upload = object_store::buffered::BufWriter::with_capacity(
                self.objects.clone(),
                key,
                REQUEST_BYTES,
            );
            return Ok(Sink::Object(Box::new(upload.with_max_concurrency(UPLOAD_PARTS))));
        };

        let path = folder.join(path);
        let parent = path.parent().unwrap_or(folder);
        create_folder(parent).within(parent.display())?;

        let file = File::create_new(&path).within(path.display())?;
        Ok(Sink::File(BufWriter::with_capacity(WRITE_BUFFER_BYTES, file), parent.to_owned()))
    }
}

enum Source {
    File(File),
    Object(Arc<dyn ObjectStore>, Path),
}

/// A file that is read by position, so threads can share it.
pub struct Reader {
    pub size: u64,
    source: Source,
}

impl Reader {
    /// Whether the file is no longer the one that was listed with this stamp. S3 objects are
    /// replaced whole, and the next listing shows it.
    pub fn changed_since(&self, listed: &str) -> bool {
        match &self.source {
            Source::File(file) => file.metadata().is_ok_and(|metadata| stamp(&metadata) != listed),
            Source::Object(..) => false,
        }
    }

    /// Asks the system to start reading a range of a folder's file into its cache.
    #[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
    pub(super) fn announce(&self, range: &Range<u64>) {
        #[cfg(target_os = "linux")]
        if let Source::File(file) = &self.source {
            use std::os::fd::AsRawFd;

            let [start, length] = [range.start, range.end - range.start].map(|n| n as libc::off_t);
            // SAFETY: the call takes no pointers, and the descriptor is open. It is only a hint.
            unsafe {
                libc::posix_fadvise(file.as_raw_fd(), start, length, libc::POSIX_FADV_WILLNEED)
            };
        }
    }

    /// Fills all of `out`, or fails.
    pub fn read_into(&self, start: u64, out: &mut [u8]) -> Result<()> {
        match &self.source {
            Source::File(file) => file.read_exact_at(out, start)?,
            Source::Object(objects, key) => {
                let bytes = block_on(objects.get_range(key, start..start + out.len() as u64))?;
                io::Read::read_exact(&mut &bytes[..], out)?;
            }
        }
        Ok(())
    }

    /// The bytes of each range. On S3, ranges that lie close together share a request.
    pub fn read_ranges(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        if let Source::Object(objects, key) = &self.source
            && ranges.len() > 1
        {
            return Ok(block_on(objects.get_ranges(key, ranges))?);
        }

        let mut pieces = Vec::with_capacity(ranges.len());
        for range in ranges {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            self.read_into(range.start, &mut bytes)?;
            pieces.push(bytes.into());
        }
        Ok(pieces)
    }
}

/// A file that is being written. Only [`Self::finish`] makes it whole; `flush` does nothing.
pub enum Sink {
    /// A file, and its folder.
    File(BufWriter<File>, PathBuf),
    Object(Box<object_store::buffered::BufWriter>),
}

impl Sink {
    /// Asks the system to start writing to the disk now, so that [`Self::finish`] has little to
    /// wait for.
    pub fn start_sync(&self) {
        #[cfg(target_os = "linux")]
        if let Self::File(file, _) = self {
            use std::os::fd::AsRawFd;

            let descriptor = file.get_ref().as_raw_fd();
            // SAFETY: the call takes no pointers, and the descriptor is open. It is only a hint.
            unsafe { libc::sync_file_range(descriptor, 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
        }
    }

    /// Returns once the file would outlast a power cut.
    pub fn finish(&mut self) -> io::Result<()> {
        match self {
            Self::File(file, folder) => {
                file.flush()?;
                file.get_ref().sync_all()?;
                sync_folder(folder)
            }
            Self::Object(upload) => block_on(upload.shutdown()),
        }
    }
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::File(file, _) => file.write(bytes),
            Self::Object(upload) => block_on(upload.write(bytes)),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
