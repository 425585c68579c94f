//! A folder or an S3 prefix, for lakes and for sources. Paths are relative to it, with `/`.
//!
//! Every call blocks until it is done, and a write that has finished outlasts a power cut.

mod fetch;
mod listing;
mod open_file;
mod s3;

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use object_store::path::Path;
use object_store::{GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt};
use url::Url;

pub use self::fetch::Piece;
pub use self::listing::{Entry, Listing};
pub use self::open_file::{Reader, Sink};
use super::block_on;
use super::durable::DurableFolder;
use crate::base::error::{Error, Result, Within};

/// The most that one request to S3 carries, so that none outlasts the client's timeout of 30 s. It
/// is the smallest part that S3 takes.
const REQUEST_BYTES: usize = 5 << 20;
/// How long a file may take to show on another machine.
const SHARED_FOLDER_LAG: Duration = Duration::from_secs(5);

#[derive(Debug, Clone)]
pub struct Store {
    /// The whole file system or bucket.
    pub objects: Arc<dyn ObjectStore>,
    /// Ends in `/`.
    pub url: Url,
    root: Path,
    /// A folder is read and written directly, which spares a copy and a change of thread.
    folder: Option<PathBuf>,
}

impl std::fmt::Display for Store {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.folder {
            Some(folder) => folder.display().fmt(f),
            None => self.url.as_str().trim_end_matches('/').fmt(f),
        }
    }
}

/// A store travels as its address. Credentials are each process's own.
impl serde::Serialize for Store {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.url.as_str())
    }
}

impl<'de> serde::Deserialize<'de> for Store {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::open(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

/// The absolute form of a path whose end need not exist yet.
fn absolute(path: &std::path::Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    match (path.canonicalize(), path.parent(), path.file_name()) {
        (Err(_), Some(parent), Some(name)) => Ok(absolute(parent)?.join(name)),
        (resolved, ..) => resolved,
    }
}

fn invalid_location() -> Error {
    Error::usage("a location is a folder, or an address that starts with s3:// or file://")
}

impl Store {
    /// Opens a folder, or a `file://` or `s3://` address. It need not exist yet.
    pub fn open(location: &str) -> Result<Self> {
        let folder = match location.split_once("://") {
            Some(("s3", _)) => return Self::open_s3(location),
            Some(("file", _)) => {
                let url = Url::parse(location).map_err(|_| invalid_location())?;
                url.to_file_path().map_err(|()| invalid_location())?
            }
            None if !location.is_empty() => PathBuf::from(location),
            _ => return Err(invalid_location()),
        };

        let folder = absolute(&folder).within(location)?;
        let url = Url::from_directory_path(&folder).map_err(|()| invalid_location())?;
        let root = Path::from_absolute_path(&folder).map_err(Error::usage)?;
        Ok(Self { objects: Arc::new(DurableFolder::default()), url, root, folder: Some(folder) })
    }

    fn open_s3(location: &str) -> Result<Self> {
        let with_slash = format!("{}/", location.trim_end_matches('/'));
        let url = Url::parse(&with_slash).map_err(|_| invalid_location())?;

        let objects = s3::bucket(&url)?;
        let root = Path::from_url_path(url.path()).map_err(Error::usage)?;
        Ok(Self { objects, url, root, folder: None })
    }

    /// The store that holds one file, and the file's name in it.
    pub fn of_file(location: &str) -> Result<(Self, &str)> {
        let (folder, name) = location.rsplit_once('/').unwrap_or((".", location));
        Ok((Self::open(if folder.is_empty() { "/" } else { folder })?, name))
    }

    /// The content of one file anywhere.
    pub fn read_file(location: &str) -> Result<Bytes> {
        let (store, name) = Self::of_file(location)?;
        let content = store.get(name).within(location)?;
        content.ok_or_else(|| Error::failed("no such file")).within(location)
    }

    /// `None` on S3.
    pub(super) fn folder(&self) -> Option<&std::path::Path> {
        self.folder.as_deref()
    }

    /// A path in [`Self::objects`].
    pub fn key(&self, path: &str) -> Result<Path> {
        Path::parse(format!("{}/{path}", self.root)).map_err(Error::failed)
    }

    /// A file's content, or `None` if there is no such file.
    pub fn get(&self, path: &str) -> Result<Option<Bytes>> {
        if let Some(folder) = &self.folder {
            return match std::fs::read(folder.join(path)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
                other => Ok(Some(other?.into())),
            };
        }

        match block_on(self.get_in_pieces(&self.key(path)?)) {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            other => Ok(Some(other?)),
        }
    }

    async fn get_in_pieces(&self, key: &Path) -> object_store::Result<Bytes> {
        let answer = self.objects.get(key).await?;
        let ObjectMeta { size, e_tag, .. } = answer.meta.clone();
        if size <= REQUEST_BYTES as u64 {
            return answer.bytes().await;
        }
        drop(answer);

        let mut content = Vec::with_capacity(size as usize);
        for start in (0..size).step_by(REQUEST_BYTES) {
            let range = Some((start..size.min(start + REQUEST_BYTES as u64)).into());
            let options = GetOptions { range, if_match: e_tag.clone(), ..GetOptions::default() };
            content.extend_from_slice(&self.objects.get_opts(key, options).await?.bytes().await?);
        }
        Ok(content.into())
    }

    /// Writes a file whole or not at all.
    pub fn put(&self, path: &str, content: Vec<u8>) -> Result<()> {
        if self.folder.is_some() || content.len() <= REQUEST_BYTES {
            block_on(self.objects.put(&self.key(path)?, content.into()))?;
            return Ok(());
        }

        // An upload in parts also appears only once it is whole.
        let mut upload = self.create(path)?;
        for part in content.chunks(REQUEST_BYTES) {
            upload.write_all(part)?;
        }
        Ok(upload.finish()?)
    }

    /// Removes a file, if it is there.
    pub fn delete(&self, path: &str) -> Result<()> {
        match block_on(self.objects.delete(&self.key(path)?)) {
            Err(object_store::Error::NotFound { .. }) => Ok(()),
            other => Ok(other?),
        }
    }

    /// Removes a folder, if it is there. The last path goes first, so an interruption leaves an
    /// earlier version of a Delta log and not one with a gap.
    pub fn delete_folder(&self, path: &str) -> Result<()> {
        if self.lacks_folder(path) {
            return Ok(());
        }

        for entry in self.list(path)?.files.iter().rev() {
            self.delete(&entry.path)?;
        }
        self.delete_empty_folders(path);
        Ok(())
    }

    /// Removes the folders at and below `path` that hold no file.
    pub fn delete_empty_folders(&self, path: &str) {
        let Some(folder) = &self.folder else { return };
        let below = walkdir::WalkDir::new(folder.join(path)).contents_first(true);
        for entry in below.into_iter().flatten().filter(|entry| entry.file_type().is_dir()) {
            // This fails for one that is not empty.
            let _ = std::fs::remove_dir(entry.path());
        }
    }

    /// Whether a folder is known not to exist. On S3, where folders are only names, none is.
    pub fn lacks_folder(&self, path: &str) -> bool {
        let Some(folder) = &self.folder else { return false };
        matches!(folder.join(path).try_exists(), Ok(false))
    }

    /// Whether a path is a link into git-annex's objects that leads nowhere.
    pub fn is_annex_link(&self, path: &str) -> bool {
        let Some(folder) = &self.folder else { return false };
        let link = folder.join(path);
        let Ok(target) = link.read_link() else { return false };

        target.to_string_lossy().contains("annex/objects/") && !link.exists()
    }

    /// Waits a while for a file that another machine has written to a shared folder. NFS remembers
    /// that a name was not there until the folder above it is opened again.
    pub fn await_file(&self, path: &str) {
        let Some(file) = self.folder.as_ref().map(|folder| folder.join(path)) else { return };

        let start = Instant::now();
        while !file.exists() && start.elapsed() < SHARED_FOLDER_LAG {
            let above: Vec<_> = file.ancestors().skip(1).collect();
            for folder in above.into_iter().rev() {
                let _ = std::fs::read_dir(folder).map(|mut names| names.next());
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}

#[cfg(test)]
mod tests;
