//! Pretrained models that a `weights` key names: a file, a folder, or a model on the Hugging Face hub.
//!
//! - A path that exists is never taken for a hub name.
//! - A cached file is used without asking the hub, so a model never changes under a lake unbidden.
//! - A [`Pinned`] file is known by its content, wherever it is read.
//!
//! | File | Holds |
//! |---|---|
//! | `name` | what a hub name looks like |
//! | `cache` | the folder that the hub's own clients use too |
//! | `client` | requests, and the hub's variables |

mod cache;
mod client;
mod name;

use std::path::Path;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use self::cache::{Cache, Cached};
use self::client::{Answer, Client};
use self::name::Name;
use crate::base::error::{Error, Result, Within};
use crate::lake::Lake;
use crate::lake::store::Store;

/// The names that a model's tensors go by, the preferred one first.
const TENSOR_FILES: [&str; 2] = ["model.safetensors", "pytorch_model.bin"];
/// Where a lake holds copies for the workers of a cluster.
const SHARED_FOLDER: &str = "_pretrained";

/// One file of a model, and the hash of its content.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Pinned {
    store: Store,
    path: String,
    pub hash: String,
}

fn hash_of(content: &[u8]) -> String {
    blake3::hash(content).to_hex().to_string()
}

impl Pinned {
    fn find(store: Store, path: &str) -> Result<Option<Self>> {
        let content = store.get(path).within(format!("{store}/{path}"))?;
        Ok(content.map(|content| Self { store, path: path.to_owned(), hash: hash_of(&content) }))
    }

    /// Where it is, for messages.
    pub fn place(&self) -> String {
        format!("{}/{}", self.store, self.path)
    }

    /// Fails unless the content is still what was hashed.
    pub fn read(&self) -> Result<Bytes> {
        let content = self.store.get(&self.path).within(self.place())?;
        let same = content.filter(|content| hash_of(content) == self.hash);
        same.ok_or_else(|| Error::failed("it changed during the run")).within(self.place())
    }

    /// The same file where every worker reaches it. Those of a cluster share only the lake.
    pub fn for_workers(&self, lake: &Lake) -> Result<Self> {
        if lake.cluster.is_none() {
            return Ok(self.clone());
        }

        let path = format!("{SHARED_FOLDER}/{}", self.hash);
        let copy = Self { store: lake.store.clone(), path, hash: self.hash.clone() };
        if copy.read().is_err() {
            copy.store.put(&copy.path, self.read()?.into()).within(copy.place())?;
        }
        Ok(copy)
    }
}

/// What a `weights` key names.
pub struct Pretrained<'a> {
    location: &'a str,
    /// `None` for a path.
    name: Option<Name>,
}

impl<'a> Pretrained<'a> {
    pub fn at(location: &'a str) -> Self {
        let name = Name::parse(location).filter(|_| !Path::new(location).exists());
        Self { location, name }
    }

    /// One of the model's files, or `None` if it has no such file.
    pub fn file(&self, file: &str) -> Result<Option<Pinned>> {
        let Some(name) = &self.name else {
            if self.is_one_file() {
                let why = "name the model's folder, and not one of its files";
                return Err(Error::failed(why)).within(self.location);
            }
            let store = Store::open(self.location)?;
            if store.lacks_folder("") {
                return Err(Error::failed("no such file or folder")).within(self.location);
            }
            return Pinned::find(store, file);
        };

        let cache = Cache::of(name).within(self.location)?;
        let mut cached = cache.find(file);
        if cached == Cached::Unknown {
            download(name, file, &cache).within(self.location)?;
            cached = cache.find(file);
        }
        match cached {
            Cached::In(snapshot) => Pinned::find(Store::open(&snapshot.to_string_lossy())?, file),
            _ => Ok(None),
        }
    }

    /// A file that the model cannot do without.
    pub fn needed(&self, file: &str) -> Result<Pinned> {
        self.file(file)?.ok_or_else(|| self.lacks(file))
    }

    /// The file with the model's tensors, which may be all that is named.
    pub fn tensors(&self) -> Result<Pinned> {
        if self.is_one_file() {
            let (store, file) = Store::of_file(self.location)?;
            let found = Pinned::find(store, file)?;
            return found.ok_or_else(|| Error::failed("no such file")).within(self.location);
        }

        // One that is cached comes first, since the cache need not know that the other is absent.
        let mut files = TENSOR_FILES;
        files.sort_by_key(|file| !self.is_cached(file));
        for file in files {
            if let Some(found) = self.file(file)? {
                return Ok(found);
            }
        }
        Err(self.lacks(TENSOR_FILES[0]))
    }

    fn is_cached(&self, file: &str) -> bool {
        let cache = self.name.as_ref().and_then(|name| Cache::of(name).ok());
        cache.is_some_and(|cache| matches!(cache.find(file), Cached::In(_)))
    }

    fn is_one_file(&self) -> bool {
        // S3 has no folders, so there a name is a file's if it can be read.
        if self.location.starts_with("s3://") {
            let open = |(store, file): (Store, &str)| store.reader(file, None).map(drop);
            let is_there = || Store::of_file(self.location).and_then(open).is_ok();
            return name::is_of_tensors(self.location) || is_there();
        }

        let path = Path::new(self.location.trim_start_matches("file://"));
        path.is_file() || !path.is_dir() && name::is_of_tensors(self.location)
    }

    fn lacks(&self, file: &str) -> Error {
        let why = match self.name {
            Some(_) => {
                format!("there is no such folder, and the hub has no such model with a `{file}`")
            }
            None => format!("the folder has no `{file}`"),
        };
        Error::failed(format!("{}: {why}", self.location))
    }
}

/// Asks the hub for a file, and enters its answer in the cache.
fn download(name: &Name, file: &str, cache: &Cache) -> Result<()> {
    // All files of a model come from one commit.
    let commit = cache.commit();
    let revision = commit.as_deref().unwrap_or(&name.revision);

    match Client::from_environment(file)?.get(&name.repository, revision, file)? {
        Answer::File(download) => {
            let commit = commit.unwrap_or_else(|| download.commit.clone());
            let etag = download.etag.clone();
            cache.add(&commit, file, etag.as_deref(), |out| download.save(out))
        }
        Answer::Absent => commit.map_or(Ok(()), |commit| cache.add_absence(&commit, file)),
        Answer::NotFound => Ok(()),
    }
}
