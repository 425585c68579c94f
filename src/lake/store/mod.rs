//! A folder or an S3 prefix, for lakes and for sources. Paths are relative to it, with `/`.
//!
//! Every call blocks until it is done, and a write that has finished outlasts a power cut.

mod listing;
mod open_file;
mod s3;

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use url::Url;

pub use self::listing::{Entry, Listing};
pub use self::open_file::{Reader, Sink};
use super::block_on;
use super::durable::{DurableFolder, create_folder};
use crate::base::error::{Error, Result, Within};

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

        let key = self.key(path)?;
        match block_on(async { self.objects.get(&key).await?.bytes().await }) {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            other => Ok(Some(other?)),
        }
    }

    /// Writes a file whole or not at all.
    pub fn put(&self, path: &str, content: Vec<u8>) -> Result<()> {
        block_on(self.objects.put(&self.key(path)?, content.into()))?;
        Ok(())
    }

    /// Removes a file, if it is there.
    pub fn delete(&self, path: &str) -> Result<()> {
        match block_on(self.objects.delete(&self.key(path)?)) {
            Err(object_store::Error::NotFound { .. }) => Ok(()),
            other => Ok(other?),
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

    /// Takes an exclusive lock on a file of a folder, and waits if another process has it.
    pub(super) fn lock(&self, name: &str) -> Result<Option<File>> {
        let Some(folder) = &self.folder else { return Ok(None) };
        create_folder(folder)?;

        let file = File::options().create(true).append(true).open(folder.join(name))?;
        if let Err(std::fs::TryLockError::WouldBlock) = file.try_lock() {
            let message = format!("waiting for another process that is writing to {self}");
            crate::base::progress::log("info", message);
            file.lock()?;
        }
        Ok(Some(file))
    }
}
