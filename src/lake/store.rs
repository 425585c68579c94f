//! A folder or an S3 prefix, for lakes and for sources. Paths are relative to it, with `/`.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures::TryStreamExt;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, RetryConfig};
use tokio::io::AsyncWriteExt;
use url::Url;

use super::block_on;
use super::durable::{DurableFolder, create_folder, sync_folder};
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

/// A listed file.
#[derive(Debug, Clone)]
pub struct Entry {
    pub path: String,
    pub size: u64,
    /// Changes whenever the content may have.
    pub stamp: String,
    pub modified: SystemTime,
}

/// What a store holds, sorted by path.
#[derive(Default)]
pub struct Listing {
    pub files: Vec<Entry>,
    /// Paths that could not be looked at, and why.
    pub unreadable: Vec<(String, String)>,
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

fn stamp(metadata: &std::fs::Metadata) -> String {
    // The change time also moves when a copy keeps the old modification time.
    format!(
        "{}-{}.{}-{}.{}",
        metadata.len(),
        metadata.mtime(),
        metadata.mtime_nsec(),
        metadata.ctime(),
        metadata.ctime_nsec()
    )
}

fn bucket(url: &Url) -> Result<Arc<dyn ObjectStore>> {
    if !url.username().is_empty() || url.password().is_some() || url.query().is_some() {
        return Err(Error::usage(
            "an s3:// address takes no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
        ));
    }
    let builder = AmazonS3Builder::from_env().with_bucket_name(url.host_str().unwrap_or_default());
    // Left alone, the client would spend minutes asking for an instance's role that most machines lack.
    use AmazonS3ConfigKey::{
        AccessKeyId, ContainerCredentialsFullUri, ContainerCredentialsRelativeUri,
        MetadataEndpoint, WebIdentityTokenFile,
    };
    let sources = [
        AccessKeyId,
        WebIdentityTokenFile,
        ContainerCredentialsRelativeUri,
        ContainerCredentialsFullUri,
        MetadataEndpoint,
    ];
    let anonymous =
        builder.get_config_value(&AmazonS3ConfigKey::SkipSignature).as_deref() == Some("true");
    if !anonymous && sources.iter().all(|key| builder.get_config_value(key).is_none()) {
        return Err(Error::usage(format!(
            "{url}: no S3 credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
        )));
    }
    let plain_http = builder
        .get_config_value(&AmazonS3ConfigKey::Endpoint)
        .is_some_and(|endpoint| endpoint.starts_with("http://"));
    let retry = RetryConfig {
        max_retries: 8,
        retry_timeout: Duration::from_secs(60),
        ..RetryConfig::default()
    };
    Ok(Arc::new(builder.with_allow_http(plain_http).with_retry(retry).build()?))
}

impl Store {
    pub fn open(location: &str) -> Result<Self> {
        let invalid = || {
            Error::usage("a location is a folder, or an address that starts with s3:// or file://")
        };
        let folder = match location.split_once("://") {
            None if location.is_empty() => return Err(invalid()),
            None => PathBuf::from(location),
            Some(("file", _)) => Url::parse(location)
                .ok()
                .and_then(|url| url.to_file_path().ok())
                .ok_or_else(invalid)?,
            Some(("s3", _)) => {
                let url = Url::parse(&format!("{}/", location.trim_end_matches('/')))
                    .map_err(|_| invalid())?;
                return Ok(Self {
                    objects: bucket(&url)?,
                    root: Path::from_url_path(url.path()).map_err(Error::usage)?,
                    url,
                    folder: None,
                });
            }
            Some(_) => return Err(invalid()),
        };
        let folder = absolute(&folder).within(location)?;
        let url = Url::from_directory_path(&folder).map_err(|()| invalid())?;
        let root = Path::from_absolute_path(&folder).map_err(Error::usage)?;
        Ok(Self { objects: Arc::new(DurableFolder::default()), url, root, folder: Some(folder) })
    }

    /// The store that holds one file, and the file's name in it.
    pub fn of_file(location: &str) -> Result<(Self, &str)> {
        let (folder, name) = location.rsplit_once('/').unwrap_or((".", location));
        Ok((Self::open(if folder.is_empty() { "/" } else { folder })?, name))
    }

    /// The content of one file anywhere.
    pub fn read_file(location: &str) -> Result<Bytes> {
        let (store, name) = Self::of_file(location)?;
        store
            .get(name)
            .and_then(|bytes| bytes.ok_or_else(|| Error::failed("no such file")))
            .within(location)
    }

    /// A path in [`Self::objects`].
    pub fn key(&self, path: &str) -> Result<Path> {
        Path::parse(format!("{}/{path}", self.root)).map_err(Error::failed)
    }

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
        self.folder
            .as_ref()
            .is_some_and(|folder| folder.join(path).try_exists().is_ok_and(|exists| !exists))
    }

    /// The names of the folders directly inside.
    pub fn folders(&self) -> Result<Vec<String>> {
        let listed = block_on(self.objects.list_with_delimiter(Some(&self.root)))?;
        Ok(listed
            .common_prefixes
            .iter()
            .filter_map(|folder| folder.filename().map(str::to_owned))
            .collect())
    }

    /// Every file below `prefix`, which may be empty. Links are followed.
    pub fn list(&self, prefix: &str) -> Result<Listing> {
        let mut listing = Listing::default();
        if let Some(folder) = &self.folder {
            let start = folder.join(prefix);
            std::fs::read_dir(&start).within(start.display())?;
            let relative = |path: &std::path::Path| {
                path.strip_prefix(folder).unwrap_or(path).to_string_lossy().into_owned()
            };
            for found in walkdir::WalkDir::new(start).follow_links(true) {
                match found.and_then(|entry| Ok((entry.metadata()?, entry))) {
                    Ok((metadata, _)) if !metadata.is_file() => {}
                    Ok((metadata, entry)) => {
                        let changed = SystemTime::UNIX_EPOCH
                            + Duration::new(metadata.ctime() as u64, metadata.ctime_nsec() as u32);
                        listing.files.push(Entry {
                            path: relative(entry.path()),
                            size: metadata.len(),
                            stamp: stamp(&metadata),
                            modified: changed,
                        });
                    }
                    Err(error) => {
                        let why = error.io_error().map_or(
                            "it links to a folder above itself".to_owned(),
                            ToString::to_string,
                        );
                        listing
                            .unreadable
                            .push((error.path().map(relative).unwrap_or_default(), why));
                    }
                }
            }
        } else {
            let objects: Vec<_> =
                block_on(self.objects.list(Some(&self.key(prefix)?)).try_collect()).within(self)?;
            listing.files.extend(objects.into_iter().map(|meta| {
                Entry {
                    path: meta.location.as_ref()[self.root.as_ref().len()..]
                        .trim_start_matches('/')
                        .to_owned(),
                    size: meta.size,
                    stamp: format!(
                        "{}-{}",
                        meta.size,
                        meta.e_tag.unwrap_or_else(|| meta.last_modified.to_string())
                    ),
                    modified: meta.last_modified.into(),
                }
            }));
        }
        listing.files.sort_by(|a, b| a.path.cmp(&b.path));
        listing.unreadable.sort();
        Ok(listing)
    }

    /// Opens a file for reading in pieces. On S3 a known `size` spares a request.
    pub fn reader(&self, path: &str, size: Option<u64>) -> Result<Reader> {
        if let Some(folder) = &self.folder {
            let file = File::open(folder.join(path))?;
            return Ok(Reader { size: file.metadata()?.len(), source: Source::File(file) });
        }
        let key = self.key(path)?;
        let size =
            size.map_or_else(|| block_on(self.objects.head(&key)).map(|meta| meta.size), Ok)?;
        Ok(Reader { size, source: Source::Object(self.objects.clone(), key) })
    }

    /// [`Self::reader`], or `None` if there is no such file.
    pub fn reader_if_there(&self, path: &str, size: Option<u64>) -> Result<Option<Reader>> {
        let size = match (&self.folder, size) {
            (Some(folder), _) if !folder.join(path).try_exists()? => return Ok(None),
            (None, None) => match block_on(self.objects.head(&self.key(path)?)) {
                Err(object_store::Error::NotFound { .. }) => return Ok(None),
                found => Some(found?.size),
            },
            _ => size,
        };
        self.reader(path, size).map(Some)
    }

    /// Whether a path is a link into git-annex's objects that leads nowhere.
    pub fn is_annex_link(&self, path: &str) -> bool {
        let leads_nowhere = |path: PathBuf| {
            path.read_link().is_ok_and(|target| target.to_string_lossy().contains("annex/objects/"))
                && !path.exists()
        };
        self.folder.as_ref().is_some_and(|folder| leads_nowhere(folder.join(path)))
    }

    /// The paths directly inside a folder, which is empty or ends in a slash. One that cannot be listed has none.
    pub fn files_in(&self, inner: &str) -> Result<Vec<String>> {
        let mut names: Vec<String> = match &self.folder {
            Some(folder) => std::fs::read_dir(folder.join(inner))
                .into_iter()
                .flatten()
                .flatten()
                .map(|entry| entry.file_name().to_string_lossy().into_owned())
                .collect(),
            None => block_on(self.objects.list_with_delimiter(Some(&self.key(inner)?)))?
                .objects
                .iter()
                .filter_map(|meta| meta.location.filename().map(str::to_owned))
                .collect(),
        };
        names.sort();
        Ok(names.into_iter().map(|name| format!("{inner}{name}")).collect())
    }

    /// Starts a new file. Until it is finished it may be incomplete, so nothing may name it before.
    pub fn create(&self, path: &str) -> Result<Sink> {
        let Some(folder) = &self.folder else {
            return Ok(Sink::Object(Box::new(
                object_store::buffered::BufWriter::new(self.objects.clone(), self.key(path)?)
                    .with_max_concurrency(2),
            )));
        };
        let path = folder.join(path);
        let parent = path.parent().unwrap_or(folder);
        create_folder(parent).within(parent.display())?;
        Ok(Sink::File(
            BufWriter::with_capacity(256 << 10, File::create_new(&path).within(path.display())?),
            parent.to_owned(),
        ))
    }

    /// Takes an exclusive lock on a file of a folder, and waits if another process has it.
    pub(super) fn lock(&self, name: &str) -> Result<Option<File>> {
        let Some(folder) = &self.folder else { return Ok(None) };
        create_folder(folder)?;
        let file = File::options().create(true).append(true).open(folder.join(name))?;
        if let Err(std::fs::TryLockError::WouldBlock) = file.try_lock() {
            crate::base::progress::log(
                "info",
                format!("waiting for another process that is writing to {self}"),
            );
            file.lock()?;
        }
        Ok(Some(file))
    }
}

enum Source {
    File(File),
    Object(Arc<dyn ObjectStore>, Path),
}

pub struct Reader {
    pub size: u64,
    source: Source,
}

impl Reader {
    /// Whether the file is no longer the one that was listed with this stamp. S3 objects are
    /// replaced whole, and the next listing shows it.
    pub fn changed_since(&self, listed: &str) -> bool {
        matches!(&self.source, Source::File(file) if file.metadata().is_ok_and(|metadata| stamp(&metadata) != listed))
    }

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

    pub fn read_ranges(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let read = |range: &Range<u64>| {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            self.read_into(range.start, &mut bytes).map(|()| bytes.into())
        };
        match &self.source {
            Source::Object(objects, key) if ranges.len() > 1 => {
                Ok(block_on(objects.get_ranges(key, ranges))?)
            }
            _ => ranges.iter().map(read).collect(),
        }
    }
}

pub enum Sink {
    /// A file, and its folder.
    File(BufWriter<File>, PathBuf),
    Object(Box<object_store::buffered::BufWriter>),
}

impl Sink {
    /// Asks the system to start writing to the disk now, so that [`Self::finish`] has little to wait for.
    pub fn start_sync(&self) {
        #[cfg(target_os = "linux")]
        if let Self::File(file, _) = self {
            use std::os::fd::AsRawFd;
            // SAFETY: the call takes no pointers, and the descriptor is open. It is only a hint.
            unsafe {
                libc::sync_file_range(file.get_ref().as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE)
            };
        }
    }

    /// Returns once the file would outlast a power cut.
    pub fn finish(&mut self) -> io::Result<()> {
        match self {
            Self::File(file, folder) => file
                .flush()
                .and_then(|()| file.get_ref().sync_all())
                .and_then(|()| sync_folder(folder)),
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
