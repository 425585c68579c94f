//! `init`: a starter pipeline for a folder of recordings.

mod labels;
mod naming;

use std::collections::BTreeSet;
use std::fmt::Write;

use rayon::prelude::*;

use self::naming::Naming;
use crate::base::error::{Error, Kind, Result};
use crate::catalog::opener::open_file;
use crate::formats::bids::names;
use crate::formats::{self, Hints, companions};
use crate::lake::store::Store;
use crate::recording::{Modality, Recording, electrodes};

/// Of each kind of file, this many are opened.
const OPENED: usize = 24;

pub struct Draft {
    pub text: String,
    /// What was found, and what could not be inferred. The text marks the latter with `TO DO`.
    pub summary: Vec<String>,
    pub to_do: Vec<String>,
}

/// The recordings of one modality.
struct Group<'a> {
    modality: Modality,
    paths: Vec<&'a str>,
    bids: bool,
    /// Some of them, and whether those lack a rate.
    opened: Vec<Recording>,
    rateless: bool,
}

/// JSON text is YAML text too, whatever it holds.
fn quoted(text: &str) -> String {
    let plain = !text.contains(|c: char| c.is_control() || c == '\'');
    if plain { format!("'{text}'") } else { serde_json::Value::from(text).to_string() }
        .replace("${", "$${")
}

fn remark(text: &str) -> String {
    text.replace(char::is_control, " ")
}

impl<'a> Group<'a> {
    /// `None` unless most of those that are opened are recordings of this modality.
    fn of(root: &str, modality: Modality, paths: Vec<&'a str>, bids: bool) -> Option<Self> {
        let open = |path: &&str| {
            let with = |rate_hz| {
                open_file(
                    &format!("{root}/{path}"),
                    Some(modality),
                    &Hints { rate_hz, ..Hints::default() },
                )
            };
            match with(None) {
                Err(error) if error.kind == Kind::Input("unknown_rate") => {
                    Some((with(Some(250.0)).ok()?, true))
                }
                opened => Some((opened.ok()?, false)),
            }
        };
        let some =
            Vec::from_iter(paths.iter().copied().step_by(paths.len().div_ceil(OPENED).max(1)));
        let (mut opened, rateless): (Vec<Recording>, Vec<bool>) =
            some.par_iter().filter_map(open).unzip();
        // A sheet has numbers too, but not a second of them.
        opened.retain(|recording| recording.duration_s() >= 1.0);
        (2 * opened.len() > some.len()).then(|| Self {
            modality,
            paths,
            bids,
            opened,
            rateless: rateless.contains(&true),
        })
    }

    fn find(root: &str, modality: Modality, paths: &[&'a str]) -> Option<Self> {
        let of_dataset = Vec::from_iter(paths.iter().copied().filter(|path| {
            Modality::PAIR.contains(&modality) && names::is_recording(path, modality)
        }));
        if !of_dataset.is_empty() && paths.contains(&"dataset_description.json") {
            return Self::of(root, modality, of_dataset, true);
        }
        let is_text = |path: &str| formats::looks_like(path, Modality::Transcript);
        let fits = |path: &&str| {
            (formats::looks_like(path, modality) || modality == Modality::Eeg && is_text(path))
                && !labels::is_named_like_sheet(path)
        };
        let endings =
            BTreeSet::from_iter(paths.iter().copied().filter(fits).map(naming::extension));
        let group = |ending: &String| {
            let mut own = Vec::from_iter(
                paths
                    .iter()
                    .copied()
                    .filter(fits)
                    .filter(|path| naming::extension(path) == *ending),
            );
            // Among numbered text files, one without a number is a note or a sheet.
            let is_numbered = |path: &&str| path.contains(|c: char| c.is_ascii_digit());
            if is_text(own[0]) && own.iter().any(is_numbered) {
                own.retain(is_numbered);
            }
            Self::of(root, modality, own, false)
        };
        endings
            .iter()
            .filter_map(group)
            .max_by_key(|group| (!is_text(group.paths[0]), group.paths.len()))
    }

    fn source(&self, naming: &Naming, draft: &mut Draft) -> String {
        let mut lines = vec!["root: ${data}".to_owned()];
        if self.bids {
            lines.push("bids: true".to_owned());
        } else {
            lines.push(remark(&format!(
                "# `{}` is subject `{}`. Check this: it decides who counts as one person.",
                self.paths[0], naming.subjects[0]
            )));
            lines.push(format!("match: {}", quoted(&naming.pattern)));
            lines.extend(
                naming.template.iter().map(|template| format!("subject: {}", quoted(template))),
            );
        }
        let unitless = self
            .opened
            .iter()
            .flat_map(|recording| &recording.channels)
            .any(|channel| channel.primary && channel.unit.is_empty());
        for (_, line, what) in
            [(self.rateless, "rate: 250", "sampling rate"), (unitless, "unit: uV", "unit")]
                .into_iter()
                .filter(|(lacks, ..)| *lacks)
        {
            lines.extend([
                draft.ask(format!(
                    "the EEG files state no {what}; write the right one in place of `{line}`"
                )),
                format!("# {line}"),
            ]);
        }
        format!("  {}:\n    {}\n", self.modality.name(), lines.join("\n    "))
    }

    /// The stages up to a table of features, and that table's name.
    fn stages(&self) -> (String, String) {
        let name = self.modality.name();
        let primary = || {
            self.opened
                .iter()
                .map(|recording| recording.channels.iter().filter(|channel| channel.primary))
        };
        let lowest_hz =
            primary().flatten().map(|channel| channel.rate_hz).fold(f64::INFINITY, f64::min);
        let shortest_s =
            self.opened.iter().map(Recording::duration_s).fold(f64::INFINITY, f64::min);
        let (steps, compute) = match self.modality {
            Modality::Eeg => {
                let caps = Vec::from_iter(primary().map(|channels| {
                    Vec::from_iter(channels.map(|channel| electrodes::display(&channel.name)))
                }));
                let mut shared = Vec::from_iter(caps[0].iter().filter(|name| {
                    caps.iter().all(|cap| cap.iter().filter(|other| other == name).count() == 1)
                }));
                if shared.iter().any(|name| crate::recording::positions::standard(name).is_some()) {
                    shared.retain(|name| crate::recording::positions::standard(name).is_some());
                }
                let pick = format!(
                    "\n      # The electrodes that all opened files have.\n      - pick: [{}]",
                    Vec::from_iter(shared.iter().map(|name| quoted(name))).join(", ")
                );
                let (high_hz, rate_hz) =
                    ((0.4 * lowest_hz).min(45.0), lowest_hz.round().min(200.0));
                let steps = format!(
                    "{}\n      - bandpass: [0.5, {high_hz}]\n      - resample: {rate_hz}",
                    if shared.is_empty() { "" } else { &pick }
                );
                (steps, "band_power, differential_entropy")
            }
            Modality::Eye => (" []".to_owned(), "eye_movements"),
            _ => ("\n      - resample: 16000\n      - loudness: -26".to_owned(), "speech"),
        };
        let windows = format!(
            "  {name}_windows:\n    kind: windows\n    length: {}s\n    {name}:{steps}\n",
            shortest_s.floor().min(4.0)
        );
        (
            format!(
                "{windows}  {name}_features:\n    kind: features\n    input: {name}_windows\n    compute: [{compute}]\n"
            ),
            format!("{name}_features"),
        )
    }
}

impl Draft {
    /// Notes what is left to the user, and returns it as a comment.
    fn ask(&mut self, what: String) -> String {
        self.to_do.push(remark(&what));
        format!("# TO DO: {}.", remark(&what))
    }

    pub fn of(root: &str) -> Result<Self> {
        let (root, listing) = (root.trim_end_matches('/'), Store::open(root)?.list("")?);
        let is_own = |path: &&str| {
            !path.split('/').any(|part| {
                part.starts_with('.') || ["derivatives", "sourcedata", "_delta_log"].contains(&part)
            })
        };
        let mut paths = Vec::from_iter(
            listing
                .files
                .iter()
                .filter_map(|entry| companions::recording_path(&entry.path))
                .filter(is_own),
        );
        let (mut draft, mut groups) =
            (Self { text: String::new(), summary: Vec::new(), to_do: Vec::new() }, Vec::new());
        for modality in [Modality::Eye, Modality::Eeg, Modality::Audio] {
            groups.extend(Group::find(root, modality, &paths).inspect(|group| {
                let taken = BTreeSet::from_iter(&group.paths);
                paths.retain(|path| !taken.contains(path));
            }));
        }
        groups.sort_by_key(|group| group.modality);
        if groups.is_empty() {
            let unfetched = listing
                .unreadable
                .iter()
                .any(|(path, _)| Store::open(root).is_ok_and(|store| store.is_annex_link(path)));
            let why = if unfetched {
                format!("of a file there, {}", formats::NO_CONTENT)
            } else {
                "`neurolake inspect FILE` says why a file is not read".to_owned()
            };
            return Err(Error::failed(format!("{root} has no recordings that can be read; {why}")));
        }
        let (mut sources, mut stages, mut models, mut namings) =
            (String::new(), String::new(), Vec::new(), Vec::new());
        for group in &groups {
            let naming = Naming::of(&group.paths, group.bids);
            let people = BTreeSet::from_iter(&naming.subjects).len();
            draft.summary.push(format!(
                "{} {} recordings of {people} subjects, such as `{}`",
                group.paths.len(),
                group.modality.name(),
                naming.subjects[0]
            ));
            sources += &group.source(&naming, &mut draft);
            namings.push(naming);
        }
        let labels = labels::infer(root, &paths, &namings);
        for group in &groups {
            let ((own, features), model) =
                (group.stages(), format!("{}_baseline", group.modality.name()));
            stages += &own;
            if labels.is_some() {
                let _ = writeln!(
                    stages,
                    "  {model}:\n    kind: train\n    input: {features}\n    model: logistic"
                );
                models.push(model);
            }
        }
        let labels = match labels {
            Some(labels) => {
                draft.summary.push(labels.summary);
                let _ = writeln!(
                    stages,
                    "  scores:\n    kind: score\n    models: [{}]",
                    models.join(", ")
                );
                format!("{}split:\n  folds: {}\n", labels.text, labels.smaller_class.clamp(2, 5))
            }
            None => {
                let ask = draft.ask("no sheet or name gives two people of each class, so nothing is trained; fill in `labels`, and add a `train` and a `score` stage".to_owned());
                format!(
                    "{ask}\n# labels: {{file: participants.tsv, subject: participant_id, column: group, positive: [MDD], negative: [HC]}}\n"
                )
            }
        };
        let head =
            "# A starter pipeline from `neurolake init`. `neurolake schema` describes every key.";
        draft.text = format!(
            "{head}\nvars:\n  data: {}\n\nsources:\n{sources}{labels}\nstages:\n{stages}",
            quoted(root)
        );
        Ok(draft)
    }
}
