//! Which files make up one recording, going by their names alone.

use std::collections::HashMap;

use super::bids::names;
use super::egi::mff;
use super::input::parts;
use super::{brainvision, matlab};

/// The path that stands for a listed file: that of its MFF folder for the folder's signal, none for the rest of such a folder.
pub fn recording_path(path: &str) -> Option<&str> {
    match path.rsplit_once('/').filter(|(folder, _)| is_folder(folder)) {
        Some((folder, name)) => (name == mff::SIGNAL).then_some(folder),
        None => Some(path),
    }
}

pub fn is_folder(path: &str) -> bool {
    parts(path).2 == "mff"
}

/// The file that a reader starts from.
pub fn main_file(recording: &str) -> String {
    if is_folder(recording) { format!("{recording}/{}", mff::SIGNAL) } else { recording.to_owned() }
}

/// The paths of a listing, by folder and by name.
pub struct Index<'a> {
    paths: Vec<&'a str>,
    by_folder: HashMap<&'a str, Vec<usize>>,
    by_stem: HashMap<(&'a str, &'a str), Vec<usize>>,
}

impl<'a> Index<'a> {
    pub fn new(paths: impl Iterator<Item = &'a str>) -> Self {
        let mut index =
            Self { paths: paths.collect(), by_folder: HashMap::new(), by_stem: HashMap::new() };
        for (at, (folder, stem, _)) in index.paths.iter().map(|path| parts(path)).enumerate() {
            index.by_folder.entry(folder).or_default().push(at);
            index.by_stem.entry((folder, stem)).or_default().push(at);
        }
        index
    }

    /// The positions of the files that belong to a recording, besides its main one. A change to any is a change to it.
    pub fn companions(&self, recording: &str, bids: bool) -> Vec<usize> {
        let (main, (folder, stem, extension)) = (main_file(recording), parts(recording));
        let inside = |folder: &str| self.by_folder.get(folder).into_iter().flatten().copied();
        let mut found: Vec<usize> =
            if is_folder(recording) { inside(parts(&main).0).collect() } else { Vec::new() };
        let roles = match extension.as_str() {
            "vhdr" => &[brainvision::DATA, brainvision::MARKERS][..],
            "set" => &[matlab::DATA],
            _ => &[],
        };
        for role in roles {
            let fits = |at: &usize| role.contains(&parts(self.paths[*at]).2.as_str());
            let namesakes: Vec<usize> = self
                .by_stem
                .get(&(folder, stem))
                .into_iter()
                .flatten()
                .copied()
                .filter(fits)
                .collect();
            // A header may name a file that has no header of its own name.
            let is_orphan = |at: &usize| {
                self.by_stem[&(folder, parts(self.paths[*at]).1)]
                    .iter()
                    .all(|&other| parts(self.paths[other]).2 != extension)
            };
            found.extend(if namesakes.is_empty() {
                inside(folder).filter(fits).filter(is_orphan).collect()
            } else {
                namesakes
            });
        }
        let folders = [0]
            .into_iter()
            .chain(folder.match_indices('/').map(|(slash, _)| slash + 1))
            .filter(|_| bids);
        found.extend(
            folders
                .flat_map(|end| inside(&folder[..end]))
                .filter(|&at| names::goes_with(recording, self.paths[at])),
        );
        found.retain(|&at| self.paths[at] != main);
        found
    }
}
