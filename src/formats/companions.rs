//! Which files make up one recording, going by their names alone.

use std::collections::HashMap;

use super::bids::names;
use super::egi::mff;
use super::input::parts;
use super::{brainvision, curry, matlab, nihon_kohden};

/// The path that stands for a listed file: that of its MFF folder for the folder's signal, none for
/// the rest of such a folder.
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

    /// The positions of the files that belong to a recording, besides its main one. A change to any
    /// is a change to it.
    pub fn companions(&self, recording: &str, bids: bool) -> Vec<usize> {
        let main = main_file(recording);
        let (folder, stem, extension) = parts(recording);

        let mut found = Vec::new();
        if is_folder(recording) {
            found.extend(self.inside(parts(&main).0));
        }

        let roles = match extension.as_str() {
            "vhdr" => &[brainvision::DATA, brainvision::MARKERS][..],
            "set" => &[matlab::DATA],
            _ => &[],
        };
        for extensions in roles {
            found.extend(self.nameable(recording, extensions));
        }

        // These formats name no files, and go by their own name alone.
        found.extend(match extension.as_str() {
            "cdt" => self.namesakes(folder, &recording[folder.len()..], curry::NEWER),
            "dap" | "dat" => self.namesakes(folder, stem, curry::OLDER),
            "eeg" => self.namesakes(folder, stem, nihon_kohden::COMPANIONS),
            _ => Vec::new(),
        });

        if bids {
            // Sidecars are inherited from every folder above, down from the root.
            let ends = folder.match_indices('/').map(|(slash, _)| slash + 1);
            for end in [0].into_iter().chain(ends) {
                let inside = self.inside(&folder[..end]);
                found.extend(inside.filter(|&at| names::goes_with(recording, self.paths[at])));
            }
        }

        found.retain(|&at| self.paths[at] != main);
        found
    }

    /// Whether a file is another's data, though named like a recording. BrainVision's `.eeg` lacks
    /// the file of names that Nihon Kohden's has.
    pub fn is_only_data(&self, path: &str) -> bool {
        let (folder, stem, extension) = parts(path);
        extension == "eeg" && self.namesakes(folder, stem, &[nihon_kohden::NAMES]).is_empty()
    }

    fn namesakes(&self, folder: &str, stem: &str, extensions: &[&str]) -> Vec<usize> {
        let same_stem = self.by_stem.get(&(folder, stem)).into_iter().flatten().copied();
        same_stem.filter(|&at| extensions.contains(&parts(self.paths[at]).2.as_str())).collect()
    }

    fn inside(&self, folder: &str) -> impl Iterator<Item = usize> {
        self.by_folder.get(folder).into_iter().flatten().copied()
    }

    /// The files with one of `extensions` that a header may name: those of its own name, or else
    /// those that have no header of theirs.
    fn nameable(&self, header: &str, extensions: &[&str]) -> Vec<usize> {
        let (folder, stem, header_extension) = parts(header);
        let fits = |at: &usize| extensions.contains(&parts(self.paths[*at]).2.as_str());

        let namesakes = self.namesakes(folder, stem, extensions);
        if !namesakes.is_empty() {
            return namesakes;
        }

        let is_orphan = |at: &usize| {
            let same_stem = &self.by_stem[&(folder, parts(self.paths[*at]).1)];
            same_stem.iter().all(|&other| parts(self.paths[other]).2 != header_extension)
        };
        self.inside(folder).filter(fits).filter(is_orphan).collect()
    }
}
