//! Reading pieces of files ahead of their use, many at a time.
//!
//! From S3 the bytes are fetched in the background and held. Of a folder's files, the system is
//! only told what will be read, and holds them in its own cache.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use object_store::ObjectStoreExt;
use tokio::sync::Semaphore;

use super::{REQUEST_BYTES, Store};
use crate::base::error::{Error, Result};
use crate::lake::{RUNTIME, block_on};

/// The requests that one process has under way at a time. Further ones wait their turn.
static REQUESTS: Semaphore = Semaphore::const_new(64);
/// Pieces that are at most this far apart share a request.
const GAP_BYTES: u64 = 32 << 10;

/// A range of a file that has been asked for.
#[derive(Clone)]
pub struct Piece {
    pub range: Range<u64>,
    source: Source,
}

#[derive(Clone)]
enum Source {
    /// A file in a folder. It is not held open, since a process may have few open files.
    File(Arc<(Store, String)>),
    /// The answer to a request, and where in the file that begins.
    Request(Shared<BoxFuture<'static, Result<Bytes>>>, u64),
}

/// Ranges that cover all of `ranges`, ascending. One is longer than a request should be only if one
/// of `ranges` is.
fn joined(ranges: &[Range<u64>]) -> Vec<Range<u64>> {
    let mut ranges = ranges.to_vec();
    ranges.sort_by_key(|range| range.start);

    let mut joined: Vec<Range<u64>> = Vec::new();
    for range in ranges {
        match joined.last_mut() {
            Some(last) if range.end <= last.end => {}
            Some(last)
                if range.start <= last.end + GAP_BYTES
                    && range.end - last.start <= REQUEST_BYTES as u64 =>
            {
                last.end = range.end;
            }
            _ => joined.push(range),
        }
    }
    joined
}

impl Store {
    /// Asks for ranges of a file, and returns without waiting for them.
    pub fn fetch(&self, path: &str, ranges: &[Range<u64>]) -> Result<Vec<Piece>> {
        let requests = joined(ranges);
        let sources: Vec<Source> = if self.folder.is_some() {
            let reader = self.reader(path, None)?;
            requests.iter().for_each(|range| reader.announce(range));
            vec![Source::File(Arc::new((self.clone(), path.to_owned()))); requests.len()]
        } else {
            requests.iter().map(|range| self.request(path, range)).collect::<Result<_>>()?
        };

        let piece = |range: &Range<u64>| {
            let request = requests.partition_point(|request| request.end < range.end);
            Piece { range: range.clone(), source: sources[request].clone() }
        };
        Ok(ranges.iter().map(piece).collect())
    }

    fn request(&self, path: &str, range: &Range<u64>) -> Result<Source> {
        let objects = self.objects.clone();
        let key = self.key(path)?;
        let wanted = range.clone();

        let task = RUNTIME.spawn(async move {
            let _turn = REQUESTS.acquire().await;
            Ok(objects.get_range(&key, wanted).await?)
        });
        let answer = task.map(|outcome| outcome.map_err(Error::failed)?);
        Ok(Source::Request(answer.boxed().shared(), range.start))
    }
}

impl Piece {
    /// Waits for the bytes from `start` on, which is a place in the file, and fills all of `out`.
    pub fn read_into(&self, start: u64, out: &mut [u8]) -> Result<()> {
        match &self.source {
            Source::File(file) => {
                let (store, path) = &**file;
                store.reader(path, None)?.read_into(start, out)
            }
            Source::Request(answer, first) => {
                let bytes = block_on(answer.clone())?;
                let mut rest = bytes.get((start - first) as usize..).unwrap_or_default();
                Ok(std::io::Read::read_exact(&mut rest, out)?)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use object_store::memory::InMemory;

    use super::*;

    #[test]
    fn neighbours_share_a_request_of_bounded_size() {
        const MIB: u64 = 1 << 20;
        let ranges = [MIB..2 * MIB, 0..10, 40..50, 2 * MIB + 9..5 * MIB, 5 * MIB..7 * MIB, 42..44];
        assert_eq!(joined(&ranges), [0..50, MIB..5 * MIB, 5 * MIB..7 * MIB]);
    }

    #[test]
    fn pieces_have_the_bytes_of_their_ranges_and_a_lost_file_is_an_error() {
        let folder = tempfile::tempdir().unwrap();
        let local = Store::open(folder.path().to_str().unwrap()).unwrap();
        let remote = Store { objects: Arc::new(InMemory::new()), folder: None, ..local.clone() };
        let content: Vec<u8> = (0..100_000_u32).map(|at| (at % 251) as u8).collect();
        let ranges = [90_000..90_100, 5..9, 300..310];

        for store in [local, remote] {
            store.put("file", content.clone()).unwrap();
            for (piece, range) in store.fetch("file", &ranges).unwrap().iter().zip(&ranges) {
                let mut found = vec![0; (range.end - range.start) as usize];
                piece.read_into(range.start, &mut found).unwrap();
                assert_eq!(found, content[range.start as usize..range.end as usize]);
            }

            let lost = store.fetch("lost", &ranges);
            assert!(lost.and_then(|pieces| pieces[1].read_into(5, &mut [0])).is_err());
        }
    }
}
