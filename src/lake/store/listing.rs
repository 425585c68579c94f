//! What a store holds. Each listed file has a stamp, by which a change is seen without reading it.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use futures::TryStreamExt;
use object_store::{ObjectMeta, ObjectStore};

use super::Store;
use crate::base::error::{Result, Within};
use crate::lake::block_on;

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

/// The stamp of a file in a folder.
pub(super) fn stamp(metadata: &Metadata) -> String {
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

fn file_entry(path: String, metadata: &Metadata) -> Entry {
    let changed = Duration::new(metadata.ctime() as u64, metadata.ctime_nsec() as u32);
    Entry {
        path,
        size: metadata.len(),
        stamp: stamp(metadata),
        modified: SystemTime::UNIX_EPOCH + changed,
    }
}

/// The files below `prefix`, unsorted, with paths relative to `folder`.
fn list_folder(folder: &Path, prefix: &str) -> Result<Listing> {
    // A start that cannot be read is an error, not a listing without files.
    let start = folder.join(prefix);
    std::fs::read_dir(&start).within(start.display())?;

    let relative =
        |path: &Path| path.strip_prefix(folder).unwrap_or(path).to_string_lossy().into_owned();
    let mut listing = Listing::default();
    for found in walkdir::WalkDir::new(start).follow_links(true) {
        match found.and_then(|entry| Ok((entry.metadata()?, entry))) {
            Ok((metadata, entry)) if metadata.is_file() => {
                listing.files.push(file_entry(relative(entry.path()), &metadata));
            }
            Ok(_) => {}
            Err(error) => {
                let path = error.path().map(relative).unwrap_or_default();
                let why = match error.io_error() {
                    Some(cause) => cause.to_string(),
                    None => "it links to a folder above itself".to_owned(),
                };
                listing.unreadable.push((path, why));
            }
        }
    }
    Ok(listing)
}

impl Store {
    /// Every file below `prefix`, which may be empty. Links are followed.
    pub fn list(&self, prefix: &str) -> Result<Listing> {
        let mut listing = match &self.folder {
            Some(folder) => list_folder(folder, prefix)?,
            None => self.list_objects(prefix)?,
        };

        listing.files.sort_by(|a, b| a.path.cmp(&b.path));
        listing.unreadable.sort();
        Ok(listing)
    }

    fn list_objects(&self, prefix: &str) -> Result<Listing> {
        let listed = self.objects.list(Some(&self.key(prefix)?));
        let objects: Vec<_> = block_on(listed.try_collect()).within(self)?;
        let files = objects.into_iter().map(|object| self.object_entry(object)).collect();
        Ok(Listing { files, unreadable: Vec::new() })
    }

    fn object_entry(&self, object: ObjectMeta) -> Entry {
        let below_root = &object.location.as_ref()[self.root.as_ref().len()..];
        let version = object.e_tag.unwrap_or_else(|| object.last_modified.to_string());
        Entry {
            path: below_root.trim_start_matches('/').to_owned(),
            size: object.size,
            stamp: format!("{}-{version}", object.size),
            modified: object.last_modified.into(),
        }
    }

    /// The names of the folders directly inside.
    pub fn folders(&self) -> Result<Vec<String>> {
        let listed = block_on(self.objects.list_with_delimiter(Some(&self.root)))?;
        let names = listed.common_prefixes.iter().filter_map(|folder| folder.filename());
        Ok(names.map(str::to_owned).collect())
    }

    /// The paths directly inside the folder `inner`, which is empty or ends in a slash. A local
    /// folder that cannot be listed has none.
    pub fn files_in(&self, inner: &str) -> Result<Vec<String>> {
        let mut names: Vec<String> = if let Some(folder) = &self.folder {
            let Ok(entries) = std::fs::read_dir(folder.join(inner)) else { return Ok(Vec::new()) };
            entries
                .flatten()
                .map(|entry| entry.file_name().to_string_lossy().into_owned())
                .collect()
        } else {
            let listed = block_on(self.objects.list_with_delimiter(Some(&self.key(inner)?)))?;
            let names = listed.objects.iter().filter_map(|object| object.location.filename());
            names.map(str::to_owned).collect()
        };

        names.sort();
        Ok(names.into_iter().map(|name| format!("{inner}{name}")).collect())
    }
}
