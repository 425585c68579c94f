//! `init`: a starter pipeline for a folder of recordings. What the files do not say, like a rate or
//! a unit, is not guessed: it is left as a comment for the user, and so is any doubt about who is
//! who.

mod group;
mod groups;
mod labels;
mod naming;
mod stages;
mod yaml;

use std::collections::BTreeSet;

use self::group::{ASSUMED_RATE_HZ, Group};
use self::labels::Inferred;
use self::naming::Naming;
use self::yaml::{one_line, quoted};
use crate::base::error::{Error, Result};
use crate::formats::{self, companions};
use crate::lake::store::{Listing, Store};
use crate::recording::Modality;

const HEAD: &str =
    "# A starter pipeline from `neurolake init`. `neurolake schema` describes every key.";
const LABELS_EXAMPLE: &str = "# labels: {file: participants.tsv, subject: participant_id, \
                              column: group, positive: [MDD], negative: [HC]}";
const RENAME_EXAMPLE: [&str; 2] = [
    "# The channels are only numbered. Scalp maps and some models need the electrodes' names:",
    "# rename: {E1: Fp1, E2: Fp2}",
];

#[derive(Default)]
pub struct Draft {
    pub text: String,
    /// What was found.
    pub summary: Vec<String>,
    /// What could not be inferred. The text marks it with `TO DO`.
    pub to_do: Vec<String>,
}

impl Draft {
    pub fn of(root: &str) -> Result<Self> {
        let listing = Store::open(root)?.list("")?;
        let root = root.trim_end_matches('/');
        let mut paths: Vec<&str> = listing
            .files
            .iter()
            .filter_map(|entry| companions::recording_path(&entry.path))
            .filter(|path| !is_set_aside(path))
            .collect();

        let groups = take_groups(root, &mut paths);
        if groups.is_empty() {
            return Err(no_recordings(root, &listing));
        }

        let mut draft = Self::default();
        let mut sources = String::new();
        let mut namings = Vec::new();
        for group in &groups {
            let naming =
                if group.bids { Naming::of_bids(&group.paths) } else { Naming::of(&group.paths) };
            draft.summary.push(describe(group, &naming));
            sources += &draft.source(group, &naming);
            namings.push(naming);
        }
        sources += &draft.left_over(&groups, &namings, &paths);

        let inferred = labels::infer(root, &paths, &namings);
        let stages = stages::text(&groups, inferred.is_some());
        let labels = draft.labels_and_split(inferred);
        let data = quoted(root);
        draft.text = format!(
            "{HEAD}\nvars:\n  data: {data}\n\nsources:\n{sources}{labels}\nstages:\n{stages}"
        );
        Ok(draft)
    }

    /// Notes what is left to the user, and returns it as a comment.
    fn ask(&mut self, what: &str) -> String {
        self.to_do.push(one_line(what));
        format!("# TO DO: {}.", one_line(what))
    }

    /// A group's entry below `sources:`.
    fn source(&mut self, group: &Group, naming: &Naming) -> String {
        let mut lines = vec!["root: ${data}".to_owned()];
        if group.bids {
            lines.push("bids: true".to_owned());
        } else {
            lines.push(one_line(&format!(
                "# `{}` is subject `{}`. Check this: it decides who counts as one person.",
                group.paths[0], naming.subjects[0]
            )));
            lines.push(format!("match: {}", quoted(&naming.pattern)));
            if let Some(template) = naming.template {
                lines.push(format!("subject: {}", quoted(template)));
            }
        }

        if let Some(doubt) = &naming.doubt {
            lines.push(self.ask(doubt));
        }
        if group.lacks_rate {
            lines.extend(self.ask_for("sampling rate", &format!("rate: {ASSUMED_RATE_HZ}")));
        }
        if group.lacks_unit() {
            lines.extend(self.ask_for("unit", "unit: uV"));
        }
        if group.lacks_names() {
            lines.extend(RENAME_EXAMPLE.map(str::to_owned));
        }
        format!("  {}:\n    {}\n", group.modality.name(), lines.join("\n    "))
    }

    /// Comments on the files and the people that the sources do not bring together. `others` are
    /// the paths of no group.
    fn left_over(&mut self, groups: &[Group], namings: &[Naming], others: &[&str]) -> String {
        let mut questions = Vec::new();
        for (at, (group, naming)) in groups.iter().zip(namings).enumerate() {
            let name = group.modality.name();
            let passed_over: Vec<_> =
                others.iter().filter(|path| group.passes_over(path)).collect();
            if let Some(example) = passed_over.first() {
                let count = passed_over.len();
                questions.push(format!(
                    "{count} files such as `{example}` look like {name} recordings too, and are \
                     left out; to take them in, widen `match`"
                ));
            }

            if at > 0 && naming.people().is_disjoint(&namings[0].people()) {
                questions.push(format!(
                    "no {name} id, such as `{}`, is among the {} ids, such as `{}`; if these are \
                     the same people, make each `match` give the same ids",
                    naming.subjects[0],
                    groups[0].modality.name(),
                    namings[0].subjects[0]
                ));
            }
        }
        questions.iter().map(|question| format!("  {}\n", self.ask(question))).collect()
    }

    /// The question for a setting, and an example of its line as a comment.
    fn ask_for(&mut self, what: &str, example: &str) -> [String; 2] {
        let question = format!(
            "the EEG files state no {what}; put the right one in the line `{example}`, and remove \
             the `#` before it"
        );
        [self.ask(&question), format!("# {example}")]
    }

    fn labels_and_split(&mut self, inferred: Option<Inferred>) -> String {
        let Some(labels) = inferred else {
            let question = self.ask(
                "no sheet or name gives two people of each class, so nothing is trained; \
                 fill in `labels`, and add a `train` and a `score` stage",
            );
            return format!("{question}\n{LABELS_EXAMPLE}\n");
        };

        self.summary.push(labels.summary);
        format!("{}split:\n  folds: {}\n", labels.text, labels.smaller_class.clamp(2, 5))
    }
}

/// Hidden files, the folders that BIDS keeps apart from its recordings, and a table's log.
fn is_set_aside(path: &str) -> bool {
    path.split('/').any(|part| {
        part.starts_with('.') || ["derivatives", "sourcedata", "_delta_log"].contains(&part)
    })
}

/// Each modality's recordings, which are taken out of `paths`.
fn take_groups<'a>(root: &str, paths: &mut Vec<&'a str>) -> Vec<Group<'a>> {
    let mut groups = Vec::new();
    // Eye data goes first, since any text file with numbers may pass for EEG.
    for modality in [Modality::Eye, Modality::Eeg, Modality::Audio] {
        let Some(group) = Group::find(root, modality, paths) else { continue };
        let taken: BTreeSet<&str> = group.paths.iter().copied().collect();
        paths.retain(|path| !taken.contains(path));
        groups.push(group);
    }

    groups.sort_by_key(|group| group.modality);
    groups
}

fn describe(group: &Group, naming: &Naming) -> String {
    format!(
        "{} {} recordings of {} subjects, such as `{}`",
        group.paths.len(),
        group.modality.name(),
        naming.people().len(),
        naming.subjects[0]
    )
}

fn no_recordings(root: &str, listing: &Listing) -> Error {
    let is_unfetched = |path: &str| Store::open(root).is_ok_and(|store| store.is_annex_link(path));
    let why = if listing.unreadable.iter().any(|(path, _)| is_unfetched(path)) {
        format!("of a file there, {}", formats::NO_CONTENT)
    } else {
        "`neurolake inspect FILE` says why a file is not read".to_owned()
    };
    Error::failed(format!("{root} has no recordings that can be read; {why}"))
}
