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

/// A store, and the path, size and stamp of each file that was listed in it for one recording.
struct Listed<'a>(&'a Store, &'a [(String, u64, String)]);

impl Folder for Listed<'_> {
    fn file(&self, path: &str) -> Result<Option<Arc<dyn File>>> {
        let listed = self.1.iter().find(|(own, ..)| own == path);
        if self.0.is_annex_link(path) {
            return Err(Error::input(
                UNREADABLE,
                format!("`{}`: {}", &path[formats::parts(path).0.len()..], formats::NO_CONTENT),
            ));
        }
        let reader =
            self.0.reader_if_there(path, listed.map(|(_, size, _)| *size)).map_err(unreadable)?;
        if listed.is_some_and(|(.., stamp)| {
            reader.as_ref().is_none_or(|reader| reader.changed_since(stamp))
        }) {
            return Err(Error::input(
                UNREADABLE,
                "the file changed during the run; the next one reads it again",
            ));
        }
        Ok(reader.map(|reader| Arc::new(reader) as _))
    }
}

/// Opens any one recording. One that is named and placed as in a BIDS dataset is read with its sidecars.
pub fn open_file(location: &str, modality: Option<Modality>, hints: &Hints) -> Result<Recording> {
    let location = location.trim_end_matches('/');
    let in_dataset = |slash: Option<usize>| {
        let (root, path) = slash.map_or(("./", location), |slash| location.split_at(slash + 1));
        let is_bids = path.contains('/')
            && Modality::PAIR.into_iter().any(|modality| names::is_recording(path, modality));
        is_bids.then_some((root, path))
    };
    let dataset = [None]
        .into_iter()
        .chain(location.match_indices('/').map(|(slash, _)| Some(slash)))
        .find_map(in_dataset);
    let (store, path) = dataset
        .map_or_else(|| Store::of_file(location), |(root, path)| Ok((Store::open(root)?, path)))?;
    let (main, mut paths) = (companions::main_file(path), Vec::new());
    for end in [0].into_iter().chain(main.match_indices('/').map(|(slash, _)| slash + 1)) {
        paths.extend(store.files_in(&main[..end])?);
    }
    let own = Index::new(paths.iter().map(String::as_str)).companions(path, dataset.is_some());
    let own = Vec::from_iter(own.into_iter().map(|at| paths[at].clone()));
    formats::open(
        path,
        &Listed(&store, &[]),
        &own,
        modality,
        &Hints { bids: dataset.is_some(), ..hints.clone() },
    )
}

/// Opens the files that the sources matched.
#[derive(Serialize, Deserialize)]
pub struct Opener(Vec<Option<(Store, Hints)>>);

impl Opener {
    pub fn new(sources: &Sources) -> Result<Self> {
        let open = |source: &Source| Store::open(&source.root).map(|store| (store, source.hints()));
        Modality::ALL
            .into_iter()
            .map(|modality| sources.get(modality).map(open).transpose())
            .collect::<Result<_>>()
            .map(Self)
    }

    /// A worker without the sources' folders would call every file unreadable.
    pub fn require_roots(&self) -> Result<()> {
        match self.0.iter().flatten().find(|(store, _)| store.lacks_folder("")) {
            Some((store, _)) => Err(Error::failed(format!("there is no folder {store}"))),
            None => Ok(()),
        }
    }

    pub fn open(&self, found: &Found) -> Result<Recording> {
        let (store, hints) =
            self.0[found.modality as usize].as_ref().expect("a file is found in a source");
        let companions = Vec::from_iter(found.files[1..].iter().map(|(path, ..)| path.clone()));
        formats::open(
            &found.path,
            &Listed(store, &found.files),
            &companions,
            Some(found.modality),
            hints,
        )
    }
}
