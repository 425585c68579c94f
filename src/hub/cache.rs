//! One model in the hub's cache, laid out as the hub's own clients have it, so that each finds the
//! other's downloads. A file appears there whole, or not at all.
//!
//! ```text
//! models--OWNER--MODEL/refs/REVISION           the commit
//!                      blobs/ETAG              a file's content
//!                      snapshots/COMMIT/FILE   a link to it
//!                      .no_exist/COMMIT/FILE   the model has no such file
//! ```

use std::fs::{self, File, Permissions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use safetensors::SafeTensors;
use tempfile::NamedTempFile;

use super::name::{Name, is_commit};
use crate::base::error::{Error, Result, Within};

/// An environment variable, unless it is empty.
pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// A variable that holds a path, which may begin with `~`.
pub fn path_variable(name: &str) -> Option<PathBuf> {
    let path = variable(name)?;
    match path.strip_prefix("~/") {
        Some(below) => Some(std::env::home_dir()?.join(below)),
        None => Some(path.into()),
    }
}

/// The folder of the cache and of the token.
pub fn home() -> Option<PathBuf> {
    let caches = || path_variable("XDG_CACHE_HOME").or(Some(std::env::home_dir()?.join(".cache")));
    path_variable("HF_HOME").or_else(|| Some(caches()?.join("huggingface")))
}

/// What the cache knows of a file.
#[derive(PartialEq)]
pub enum Cached {
    /// It is below this folder.
    In(PathBuf),
    Absent,
    Unknown,
}

pub struct Cache {
    root: PathBuf,
    model: PathBuf,
    revision: String,
}

/// Refuses what is not what its name says, such as a proxy's error page.
fn require_sound(file: &str, content: &[u8]) -> Result<()> {
    let is_sound = if file.ends_with(".json") {
        serde_json::from_slice::<serde::de::IgnoredAny>(content).is_ok()
    } else if file.ends_with(".safetensors") {
        SafeTensors::deserialize(content).is_ok()
    } else {
        // PyTorch writes a zip archive, or else a pickle.
        content.starts_with(b"PK") || content.starts_with(b"\x80")
    };
    if is_sound {
        return Ok(());
    }
    Err(Error::failed(format!("the download of `{file}` is damaged, and was not kept; run again")))
}

fn create_parent(path: &Path) -> Result<()> {
    let parent = path.parent().expect("a file of the cache is in a folder");
    fs::create_dir_all(parent).within(parent.display())
}

/// Gives a finished file its name, and lets those who share the cache read it.
fn keep(file: NamedTempFile, path: &Path) -> Result<()> {
    create_parent(path)?;
    // Some file systems have no permissions.
    let _ = file.as_file().set_permissions(Permissions::from_mode(0o644));
    file.as_file().sync_all().within(path.display())?;
    file.persist(path).map_err(|failure| failure.error).within(path.display())?;
    Ok(())
}

impl Cache {
    pub fn of(name: &Name) -> Result<Self> {
        let root = path_variable("HF_HUB_CACHE")
            .or_else(|| path_variable("HUGGINGFACE_HUB_CACHE"))
            .or_else(|| Some(home()?.join("hub")))
            .ok_or_else(|| Error::failed("there is no home folder for the cache; set HF_HOME"))?;
        let model = root.join(format!("models--{}", name.repository.replace('/', "--")));
        Ok(Self { root, model, revision: name.revision.clone() })
    }

    fn reference(&self) -> PathBuf {
        self.model.join("refs").join(&self.revision)
    }

    /// The commit that the revision stands for, once that is known.
    pub fn commit(&self) -> Option<String> {
        if is_commit(&self.revision) {
            return Some(self.revision.clone());
        }
        let stored = fs::read_to_string(self.reference()).ok()?;
        Some(stored.trim().to_owned()).filter(|commit| is_commit(commit))
    }

    pub fn find(&self, file: &str) -> Cached {
        let Some(commit) = self.commit() else { return Cached::Unknown };
        let snapshot = self.model.join("snapshots").join(&commit);

        if snapshot.join(file).is_file() {
            Cached::In(snapshot)
        } else if self.model.join(".no_exist").join(commit).join(file).exists() {
            Cached::Absent
        } else {
            Cached::Unknown
        }
    }

    /// Until it is kept, dropping it leaves no trace of the model.
    fn draft(&self) -> Result<NamedTempFile> {
        fs::create_dir_all(&self.root).within(self.root.display())?;
        NamedTempFile::with_suffix_in(".incomplete", &self.root).within(self.root.display())
    }

    /// Adds the file that `write` writes, if that succeeds and the content is sound.
    pub fn add(
        &self,
        commit: &str,
        file: &str,
        etag: Option<&str>,
        write: impl FnOnce(&mut File) -> Result<()>,
    ) -> Result<()> {
        let mut draft = self.draft()?;
        write(draft.as_file_mut())?;
        require_sound(file, &fs::read(draft.path())?)?;

        let path = self.model.join("snapshots").join(commit).join(file);
        match etag {
            Some(etag) => self.keep_as_blob(draft, etag, file, &path)?,
            None => keep(draft, &path)?,
        }

        if self.commit().is_none() {
            let mut reference = self.draft()?;
            reference.write_all(commit.as_bytes())?;
            keep(reference, &self.reference())?;
        }
        Ok(())
    }

    fn keep_as_blob(
        &self,
        draft: NamedTempFile,
        etag: &str,
        file: &str,
        path: &Path,
    ) -> Result<()> {
        let blob = self.model.join("blobs").join(etag);
        keep(draft, &blob)?;
        create_parent(path)?;

        let up = "../".repeat(2 + file.matches('/').count());
        match symlink(format!("{up}blobs/{etag}"), path) {
            Ok(()) => Ok(()),
            // Another process was quicker.
            Err(error) if error.kind() == ErrorKind::AlreadyExists && path.is_file() => Ok(()),
            // The file system has no links, or a dead one is in the way.
            Err(_) => fs::rename(blob, path).within(path.display()),
        }
    }

    /// Notes that the model has no such file, so that no later run asks.
    pub fn add_absence(&self, commit: &str, file: &str) -> Result<()> {
        let path = self.model.join(".no_exist").join(commit).join(file);
        create_parent(&path)?;
        fs::write(&path, "").within(path.display())
    }
}
