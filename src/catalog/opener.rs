//! Opens recordings in a store, with the files that belong to them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::error::{Error, Result};
use crate::engine::cohort::Found;
use crate::engine::sources::{Source, Sources};
use crate::engine::work::note::UNREADABLE;
use crate::formats::bids::names;
use crate::formats::companions::{self, Index};
use crate::formats::{self, File, Folder, Hints};
use crate::lake::store::{Reader, Store};
use crate::recording::{Modality, Recording};

/// Any failure to read may pass, and is tried again.
fn unreadable(error: Error) -> Error {
    Error::input(UNREADABLE, error)
}

impl File for Reader {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, ranges: &[std::ops::Range<u64>]) -> Result<Vec<bytes::Bytes>> {
        self.read_ranges(ranges).map_err(unreadable)
    }
}

/// The files of one recording in a store.
struct Listed<'a> {
    store: &'a Store,
    /// The path, size and stamp that each had when it was listed.
    files: &'a [(String, u64, String)],
}

impl Folder for Listed<'_> {
    fn file(&self, path: &str) -> Result<Option<Arc<dyn File>>> {
        if self.store.is_annex_link(path) {
            let name = &path[formats::parts(path).0.len()..];
            return Err(Error::input(UNREADABLE, format!("`{name}`: {}", formats::NO_CONTENT)));
        }

        let listed = self.files.iter().find(|(own, ..)| own == path);
        let size = listed.map(|(_, size, _)| *size);
        let reader = self.store.reader_if_there(path, size).map_err(unreadable)?;
        if let Some((.., stamp)) = listed
            && reader.as_ref().is_none_or(|reader| reader.changed_since(stamp))
        {
            let message = "the file changed during the run; the next one reads it again";
            return Err(Error::input(UNREADABLE, message));
        }
        Ok(reader.map(|reader| Arc::new(reader) as _))
    }
}

/// The root of the BIDS dataset that a recording is placed in, and its path below that.
fn in_bids_dataset(location: &str) -> Option<(&str, &str)> {
    let at_slashes = location.match_indices('/').map(|(slash, _)| location.split_at(slash + 1));
    [("./", location)].into_iter().chain(at_slashes).find(|(_, path)| {
        let is_recording = |modality| names::is_recording(path, modality);
        path.contains('/') && Modality::PAIR.into_iter().any(is_recording)
    })
}

/// Opens any one recording. One that is named and placed as in a BIDS dataset is read with its
/// sidecars.
pub fn open_file(location: &str, modality: Option<Modality>, hints: &Hints) -> Result<Recording> {
    let location = location.trim_end_matches('/');
    let dataset = in_bids_dataset(location);
    let (store, path) = match dataset {
        Some((root, path)) => (Store::open(root)?, path),
        None => Store::of_file(location)?,
    };

    // Its companions lie beside it, or in a folder above it.
    let main = companions::main_file(path);
    let mut paths = store.files_in("")?;
    for (slash, _) in main.match_indices('/') {
        paths.extend(store.files_in(&main[..=slash])?);
    }
    let bids = dataset.is_some();
    let companions = Index::new(paths.iter().map(String::as_str)).companions(path, bids);
    let companions: Vec<String> = companions.into_iter().map(|at| paths[at].clone()).collect();

    let folder = Listed { store: &store, files: &[] };
    formats::open(path, &folder, &companions, modality, &Hints { bids, ..hints.clone() })
}

/// Opens the files that the sources matched.
#[derive(Serialize, Deserialize)]
pub struct Opener(Vec<OpenSource>);

#[derive(Serialize, Deserialize)]
struct OpenSource {
    modality: Modality,
    cohort: Option<String>,
    store: Store,
    hints: Hints,
}

impl Opener {
    pub fn new(sources: &Sources) -> Result<Self> {
        let open = |(modality, source): (Modality, &Source)| {
            let store = Store::open(&source.root)?;
            Ok(OpenSource { modality, cohort: source.cohort.clone(), store, hints: source.hints() })
        };
        Ok(Self(sources.iter().map(open).collect::<Result<_>>()?))
    }

    /// A worker without the sources' folders would call every file unreadable.
    pub fn require_roots(&self) -> Result<()> {
        match self.0.iter().find(|source| source.store.lacks_folder("")) {
            Some(source) => Err(Error::failed(format!("there is no folder {}", source.store))),
            None => Ok(()),
        }
    }

    pub fn open(&self, found: &Found) -> Result<Recording> {
        let is_its =
            |own: &&OpenSource| own.modality == found.modality && own.cohort == found.cohort;
        let OpenSource { store, hints, .. } =
            self.0.iter().find(is_its).expect("a file is found in a source");
        if let Some(text) = &found.text {
            return formats::transcript::of_plain_text(text, hints);
        }

        let companions = found.files[1..].iter().map(|(path, ..)| path.clone()).collect::<Vec<_>>();
        formats::open(
            &found.path,
            &Listed { store, files: &found.files },
            &companions,
            Some(found.modality),
            hints,
        )
    }
}
