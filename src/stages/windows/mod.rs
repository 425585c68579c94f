//! `kind: windows`: recordings to cleaned windows of equal length.

pub mod artefacts;
mod blocks;
mod chain;
pub(super) mod cut;
pub mod eye;
mod steps;

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::artefacts::RemovedRow;
use self::blocks::Blocks;
use self::cut::{Cutter, Sitting};
use self::eye::Align;
use self::steps::{EegStep, EyeStep};
use super::catalog::Usable;
use super::catalog::sources::Opener;
use super::context::{Context, Settings, Target};
use super::{Graph, Kind, work};
use crate::error::Result;
use crate::lake::rows::Row;
use crate::recording::eye::Screen;
use crate::recording::positions::Montage;
use crate::recording::{Finding, Modality};
use crate::settings::{Check, Pattern, Seconds, require, under};

const ALGORITHM: u32 = 1;

/// Cleans recordings and cuts them into windows. It reads the modalities that have a list of
/// steps, which may be empty; with no list at all, every source.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Windows {
    /// The length of a window.
    pub length: Seconds,
    /// From one window's start to the next. Default: `length`.
    pub stride: Option<Seconds>,
    /// The steps on the EEG, in order.
    pub eeg: Option<Vec<EegStep>>,
    /// The steps on the eye data, in order.
    pub eye: Option<Vec<EyeStep>>,
    /// Needed with both modalities.
    pub align: Option<Align>,
    /// For `align: markers`, the events that count. Its first group, if it has one, is the name that must agree.
    pub markers: Option<Pattern>,
    /// Cuts windows inside task blocks.
    pub blocks: Option<Blocks>,
}

/// A main recording, its eye partner, and why it has none where it should.
pub type Pair<'a> = (Usable<'a>, Option<Usable<'a>>, Option<Finding>);

impl Windows {
    fn stride_s(&self) -> f64 {
        self.stride.unwrap_or(self.length).0
    }

    fn samples(&self, rate_hz: f64) -> usize {
        (self.length.0 * rate_hz).round() as usize
    }

    pub fn modalities(&self, graph: &Graph) -> Vec<Modality> {
        let listed = [self.eeg.is_some(), self.eye.is_some()];
        graph
            .sources
            .iter()
            .map(|(modality, _)| modality)
            .filter(|&modality| listed[modality as usize] || listed == [false; 2])
            .collect()
    }

    /// The rate that a step sets for one modality.
    pub fn stated_rate_hz(&self, modality: Modality) -> Option<f64> {
        match modality {
            Modality::Eeg => self
                .eeg
                .iter()
                .flatten()
                .rev()
                .find_map(|step| if let EegStep::Resample(rate_hz) = step { Some(*rate_hz) } else { None }),
            Modality::Eye => self
                .eye
                .iter()
                .flatten()
                .rev()
                .find_map(|step| if let EyeStep::Resample(rate_hz) = step { Some(*rate_hz) } else { None }),
        }
    }

    /// The units of the table, by the id of their main recording.
    pub fn pairs<'a>(&self, context: &Context<'a>) -> BTreeMap<&'a str, Pair<'a>> {
        let modalities = self.modalities(context.graph);
        let mut sittings: BTreeMap<_, [Vec<Usable>; 2]> = BTreeMap::new();
        for usable in context.cohort.usable().filter(|(found, _)| modalities.contains(&found.modality)) {
            sittings.entry(usable.0.sitting()).or_default()[usable.0.modality as usize].push(usable);
        }
        let mut pairs = Vec::new();
        for [eeg, eye] in sittings.into_values() {
            let why = match (&eeg[..], &eye[..]) {
                ([eeg], [eye]) => {
                    pairs.push((*eeg, Some(*eye), None));
                    continue;
                }
                ([], _) | (_, []) => "no recording of the other modality has its subject, session and task",
                _ => "several recordings have its subject, session and task, so none is paired; tell them apart in `match`",
            };
            let finding = (modalities.len() > 1).then(|| Finding::warning("unpaired", why));
            pairs.extend(eeg.into_iter().chain(eye).map(|usable| (usable, None, finding.clone())));
        }
        pairs.into_iter().map(|pair| (pair.0.0.id.as_str(), pair)).collect()
    }

    fn has_ica(&self) -> bool {
        self.eeg.iter().flatten().any(|step| matches!(step, EegStep::Ica(_)))
    }

    /// The source's positions, if a step needs them.
    fn montage(&self, graph: &Graph) -> Result<Montage> {
        if self.has_ica() { graph.sources.montage() } else { Ok(Montage::default()) }
    }

    /// Writes what `ica` removed, from the notes of the stage's table.
    fn record_removed(name: &str, context: &Context, target: &Target) -> Result<()> {
        let (subject_of, mut rows) = (context.cohort.subject_of(), Vec::new());
        for unit in context.tables.get(name)?.borrow().units() {
            let named =
                |row| RemovedRow { recording_id: unit.key.clone(), subject: subject_of[unit.key.as_str()].to_owned(), ..row };
            rows.extend(work::Note::of(unit).removed.into_iter().map(named));
        }
        rows.sort_by(|a, b| a.recording_id.cmp(&b.recording_id));
        context.tables.get(&target.table)?.borrow_mut().put(name, &target.units[name], &RemovedRow::batch(&rows), &|_| true)
    }

    fn screen(&self, graph: &Graph) -> Screen {
        graph
            .sources
            .eye
            .as_ref()
            .filter(|_| self.modalities(graph).contains(&Modality::Eye))
            .map(|source| source.screen)
            .unwrap_or_default()
    }

    /// About how many windows there will be, how many channels they have in all, and their bytes.
    pub fn estimate(&self, context: &Context) -> [usize; 3] {
        let picked = self
            .eeg
            .iter()
            .flatten()
            .rev()
            .find_map(|step| if let EegStep::Pick(names) = step { Some(names.len()) } else { None });
        let mut totals = [0; 3];
        for (main, eye, _) in self.pairs(context).into_values() {
            let windows = ((main.1.duration_s - self.length.0) / self.stride_s() + 1.0 + 1e-9) as usize;
            totals[0] += windows;
            for (found, scan) in [main].into_iter().chain(eye) {
                let channels = picked.filter(|_| found.modality == Modality::Eeg).unwrap_or(scan.channels.len());
                totals[1] += windows * if found.modality == Modality::Eeg { channels } else { 1 };
                totals[2] += 4 * windows * channels * self.samples(self.stated_rate_hz(found.modality).unwrap_or(scan.rate_hz));
            }
        }
        totals
    }
}

impl Kind for Windows {
    fn inputs(&self, _: &Graph) -> Vec<String> {
        Vec::new()
    }

    fn check(&self, graph: &Graph) -> Check {
        require((0.01..=3600.0).contains(&self.length.0), "length", "must be from 10ms to 1h")?;
        require(self.stride_s() >= 0.001, "stride", "must be at least 1ms")?;
        for (modality, listed) in Modality::ALL.into_iter().zip([self.eeg.is_some(), self.eye.is_some()]) {
            require(
                !listed || graph.sources.get(modality).is_some(),
                modality.name(),
                format!("there is no `{}` source", modality.name()),
            )?;
        }
        let steps = self.eeg.as_deref().unwrap_or_default();
        for (at, step) in steps.iter().enumerate() {
            under(format!("eeg.{at}"), step.check(self.length))?;
            let in_order = step.is_per_window() || !steps[..at].iter().any(EegStep::is_per_window);
            require(
                in_order,
                format!("eeg.{at}"),
                "works on the continuous signal, so it must come before `baseline`, `reject` and `normalize: window`",
            )?;
        }
        self.eye.iter().flatten().enumerate().try_for_each(|(at, step)| under(format!("eye.{at}"), step.check()))?;
        require(self.markers.is_none() || matches!(self.align, Some(Align::Markers)), "markers", "is for `align: markers`")?;
        let how = "EEG and eye tracker have a clock each; say how they relate: `markers`, `start` or `{offset: 0s}`";
        require(self.align.is_some() || self.modalities(graph).len() < 2, "align", how)
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let (own, montage) = ((self, self.screen(context.graph)), self.montage(context.graph)?);
        let settings =
            if montage.is_empty() { Settings::new(ALGORITHM, &own) } else { Settings::new(ALGORITHM, &(own, montage)) };
        let unit = |(id, (main, eye, unpaired)): (&str, Pair)| {
            let identity =
                [Some(main), eye].map(|usable| usable.map(|(found, scan)| (&found.id, &scan.content_hash, &scan.layout_hash)));
            (id.to_owned(), settings.on(&(identity, main.0.sitting(), unpaired)))
        };
        let windows = Target::whole(name, self.pairs(context).into_iter().map(unit).collect());
        let removed = self
            .has_ica()
            .then(|| Target::whole(&format!("{name}_ica"), [(name.to_owned(), settings.on(&windows.units))].into()));
        Ok([windows].into_iter().chain(removed).collect())
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let cutter = Cutter {
            settings: self.clone(),
            opener: Opener::new(&context.graph.sources)?,
            screen: self.screen(context.graph),
            montage: self.montage(context.graph)?,
            designs: Default::default(),
        };
        let pairs = self.pairs(context);
        work::run::<Cutter>(context.tables, name, &targets[0], cutter, |id| {
            let ((main, _), eye, unpaired) = &pairs[id];
            (
                Sitting { main: (*main).clone(), eye: eye.map(|(found, _)| found.clone()), unpaired: unpaired.clone() },
                main.size + eye.map_or(0, |(found, _)| found.size),
            )
        })?;
        targets.get(1).map_or(Ok(()), |removed| Self::record_removed(name, context, removed))
    }

    fn side_tables(&self) -> Vec<&'static str> {
        Vec::from_iter(self.has_ica().then_some("ica"))
    }

    fn size(&self, context: &Context) -> String {
        let [windows, _, bytes] = self.estimate(context);
        format!("{windows} windows, {}", indicatif::DecimalBytes(bytes as u64))
    }
}
