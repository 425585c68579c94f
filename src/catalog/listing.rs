//! Finds the files that the sources match, and what their paths say about them.

use crate::base::error::{Error, Result, Within};
use crate::base::hash::fingerprint;
use crate::engine::cohort::{Found, Problem};
use crate::engine::sources::{Source, Sources};
use crate::engine::work::note::UNREADABLE;
use crate::formats;
use crate::formats::bids::names::{self, Name};
use crate::formats::companions::{self, Index};
use crate::lake::store::Store;
use crate::recording::{Finding, Modality, Severity};

impl Sources {
    /// Every matching file, by modality and path.
    pub fn list(&self, problems: &mut Vec<Problem>) -> Result<Vec<Found>> {
        let mut found = Vec::new();
        for (modality, source) in self.iter() {
            found.extend(
                source.list(modality, problems).within(format!("source `{}`", modality.name()))?,
            );
        }
        Ok(found)
    }
}

impl Source {
    /// The value of each group or entity; `None` unless the source takes the path.
    fn takes<'a>(
        &'a self,
        path: &'a str,
        modality: Modality,
    ) -> Option<impl Fn(&str) -> Option<String> + 'a> {
        let groups = self
            .pattern
            .as_ref()
            .map(|pattern| pattern.0.captures(path))
            .map_or(Some(None), |groups| groups.map(Some))?;
        let name = self.bids.then(|| Name::of(path));
        let group =
            move |group: &str| match (groups.as_ref().and_then(|groups| groups.name(group)), group)
            {
                (_, "run") if name.is_some() => name.as_ref()?.get("run").map(str::to_owned),
                (Some(found), _) => Some(found.as_str().to_owned()),
                (None, "subject") => Some(format!("sub-{}", name.as_ref()?.get("sub")?)),
                (None, "session") => name.as_ref()?.get("ses").map(str::to_owned),
                (None, other) => {
                    name.as_ref()?.get(other).filter(|_| other == "task").map(str::to_owned)
                }
            };
        (!self.bids || names::is_recording(path, modality)).then_some(group)
    }

    pub fn list(&self, modality: Modality, problems: &mut Vec<Problem>) -> Result<Vec<Found>> {
        let store = Store::open(&self.root)?;
        let (listing, mut found, mut unfetched) = (store.list("")?, Vec::new(), 0);
        for (path, why) in listing.unreadable {
            if !store.is_annex_link(&path) {
                problems.push(Problem {
                    path,
                    finding: Finding::new(Severity::Error, UNREADABLE, why),
                });
            } else if let Some(path) = companions::recording_path(&path)
                .filter(|path| self.takes(path, modality).is_some())
            {
                unfetched += 1;
                problems.push(Problem {
                    path: path.to_owned(),
                    finding: Finding::new(Severity::Error, "no_content", formats::NO_CONTENT),
                });
            }
        }
        let index = Index::new(listing.files.iter().map(|entry| entry.path.as_str()));
        for (main, path) in listing
            .files
            .iter()
            .filter_map(|entry| Some((entry, companions::recording_path(&entry.path)?)))
        {
            let mut skip = |severity, code, message: &str| {
                problems.push(Problem {
                    path: path.to_owned(),
                    finding: Finding::new(severity, code, message),
                })
            };
            let Some(group) = self.takes(path, modality) else {
                if !self.bids && formats::looks_like(path, modality) {
                    skip(
                        Severity::Info,
                        "unmatched",
                        &format!("the `{}` source's `match` does not take it", modality.name()),
                    );
                }
                continue;
            };
            let subject: String = self
                .template()
                .map(|(text, name)| text.to_owned() + &name.and_then(&group).unwrap_or_default())
                .collect();
            let files =
                Vec::from_iter([main].into_iter().chain(
                    index.companions(path, self.bids).into_iter().map(|at| &listing.files[at]),
                ));
            // Copying tools, version control and macOS keep their own files under such names.
            if path.split('/').any(|part| part.starts_with('.')) {
                skip(Severity::Info, "hidden", "a hidden file is not read");
            } else if subject.trim().is_empty() {
                skip(Severity::Error, "no_subject", "`match` gives this file an empty subject");
            // The first of two eyes stands for both.
            } else if files
                .iter()
                .all(|file| !file.path.ends_with(names::PHYSIO) || file.path >= main.path)
            {
                found.push(Found {
                    id: fingerprint(&(modality, path)),
                    modality,
                    path: path.to_owned(),
                    files: files
                        .iter()
                        .map(|file| (file.path.clone(), file.size, file.stamp.clone()))
                        .collect(),
                    size: files.iter().map(|file| file.size).sum(),
                    stamp: Vec::from_iter(files.iter().map(|file| file.stamp.as_str())).join(" "),
                    changed: files
                        .iter()
                        .fold(main.modified, |latest, file| latest.max(file.modified)),
                    subject,
                    session: group("session"),
                    task: group("task"),
                    run: group("run").filter(|_| self.bids),
                    label: group("label"),
                });
            }
        }
        let (total, example) =
            (listing.files.len(), listing.files.first().map(|entry| &entry.path));
        // An unmounted share looks like an empty folder, and must not pass for the removal of every file.
        match example {
            _ if !found.is_empty() => Ok(found),
            _ if unfetched > 0 => Err(Error::failed(format!(
                "{} has {unfetched} recordings, and of each: {}",
                self.root,
                formats::NO_CONTENT
            ))),
            Some(example) if self.bids => Err(Error::failed(format!(
                "none of the {total} files in {}, such as `{example}`, is a BIDS {} recording that the source takes",
                self.root,
                modality.name()
            ))),
            Some(example) => Err(Error::failed(format!(
                "`match` takes none of the {total} files in {}, such as `{example}`",
                self.root
            ))),
            None => Err(Error::failed(format!("{} is empty", self.root))),
        }
    }
}
