//! `kind: windows`: recordings to cleaned windows of equal length.

pub mod artefacts;
mod blocks;
mod chain;
pub(super) mod cut;
pub mod eye;
mod pairs;
mod repair;
mod speech;
mod steps;
pub mod transcribe;

use std::collections::{BTreeMap, HashMap};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::artefacts::RemovedRow;
use self::blocks::Blocks;
use self::cut::{Cutter, Sitting};
use self::eye::Align;
use self::pairs::Pair;
use self::steps::{AudioStep, EegStep, EyeStep};
use self::transcribe::{Transcribe, Transcriber};
use crate::base::error::Result;
use crate::base::settings::{Check, Pattern, Seconds, require, under};
use crate::catalog::opener::Opener;
use crate::engine::cohort::Usable;
use crate::engine::registry::{Registry, TableDocs};
use crate::engine::stage::{Context, Estimate, Graph, Kind};
use crate::engine::target::{SettingsHash, Target};
use crate::engine::work;
use crate::engine::work::note::Noted;
use crate::lake::rows::Row;
use crate::lake::table::Span;
use crate::recording::Modality;
use crate::recording::eye::Screen;
use crate::recording::positions::Montage;
use crate::training::windows::WindowRow;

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
    /// The steps on the sound, in order.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub audio: Option<Vec<AudioStep>>,
    /// Whether to read the `transcript` source. Default: wherever sound is read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub transcript: Option<bool>,
    /// For sound without a transcript.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub transcribe: Option<Transcribe>,
    /// For speech that was recorded together with the EEG: how long before the EEG it starts. Both then share
    /// their windows. Without it speech has windows of its own, which models pair with the EEG by person.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub audio_offset: Option<Seconds>,
    /// The length and the stride of speech's own windows. Default: `length` and `stride`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub audio_length: Option<Seconds>,
}

impl Windows {
    /// The windows stage that a checked stage's rows come from.
    pub fn behind<'a>(graph: &'a Graph, name: &str) -> &'a Self {
        let stage = &graph.stages[name];
        stage.downcast().unwrap_or_else(|| Self::behind(graph, &stage.inputs(graph)[0]))
    }

    fn stride_s(&self) -> f64 {
        self.stride.unwrap_or(self.length).0
    }

    fn samples(&self, rate_hz: f64) -> usize {
        (self.length.0 * rate_hz).round() as usize
    }

    fn listed(&self) -> [bool; 4] {
        [
            self.eeg.is_some(),
            self.eye.is_some(),
            self.audio.is_some(),
            self.transcript == Some(true),
        ]
    }

    /// The modalities whose sources it reads.
    fn sources(&self, graph: &Graph) -> Vec<Modality> {
        let mut read = if self.listed() == [false; 4] { [true; 4] } else { self.listed() };
        read[Modality::Transcript as usize] =
            self.transcript.unwrap_or(read[Modality::Audio as usize]);
        graph
            .sources
            .iter()
            .map(|(modality, _)| modality)
            .filter(|&modality| read[modality as usize])
            .collect()
    }

    /// The length and the stride of the windows on a recording's own clock.
    fn spacing_s(&self, main: Modality) -> [f64; 2] {
        self.audio_length
            .filter(|_| !Modality::PAIR.contains(&main))
            .map_or([self.length.0, self.stride_s()], |length| [length.0; 2])
    }

    /// The rate that a step sets for one modality.
    pub fn stated_rate_hz(&self, modality: Modality) -> Option<f64> {
        match modality {
            Modality::Eeg => self.eeg.iter().flatten().rev().find_map(|step| {
                if let EegStep::Resample(rate_hz) = step { Some(*rate_hz) } else { None }
            }),
            Modality::Eye => self.eye.iter().flatten().rev().find_map(|step| {
                if let EyeStep::Resample(rate_hz) = step { Some(*rate_hz) } else { None }
            }),
            Modality::Audio => self.audio.iter().flatten().rev().find_map(|step| {
                if let AudioStep::Resample(rate_hz) = step { Some(*rate_hz) } else { None }
            }),
            Modality::Transcript => None,
        }
    }

    /// The units of the table, by the id of their main recording.
    pub fn pairs<'a>(&self, context: &Context<'a>) -> BTreeMap<&'a str, Pair<'a>> {
        pairs::find(
            context.cohort.usable(),
            &self.sources(context.graph),
            self.audio_offset.is_some(),
            self.transcribe.is_some(),
        )
    }

    /// What `transcribe` should have stored. Other settings and the time limit do not change it.
    fn transcripts(&self, name: &str, context: &Context) -> Option<Target> {
        let (settings, pairs) =
            (SettingsHash::new(ALGORITHM, &self.transcribe.as_ref()?.command), self.pairs(context));
        let units = pairs.values().filter_map(Pair::untranscribed).map(|(found, scan)| {
            (found.id.clone(), settings.on(&(&scan.content_hash, &found.subject)))
        });
        Some(Target::whole(&format!("{name}_transcripts"), units.collect()))
    }

    /// Brings `target` up to date, and returns each recording's turns, with whether its recogniser failed.
    fn recognise(
        &self,
        context: &Context,
        target: &Target,
    ) -> Result<BTreeMap<String, (Span, bool)>> {
        let (Some(settings), files) = (
            self.transcribe.clone(),
            HashMap::<_, _>::from_iter(
                context.cohort.usable().map(|(found, _)| (found.id.as_str(), found)),
            ),
        ) else {
            return Ok(BTreeMap::new());
        };
        // The recogniser is slow, so each recording is a partition of its own.
        let transcriber = Transcriber { settings, opener: Opener::new(&context.graph.sources)? };
        work::run::<Transcriber>(context.tables, &target.table, target, transcriber, |id| {
            (files[id].clone(), 1 << 28)
        })?;
        let table = context.tables.get(&target.table)?;
        let (table, mut found) = (table.borrow(), BTreeMap::new());
        let spans = table.spans();
        found.extend(table.units().map(|unit| {
            (
                unit.key.clone(),
                (spans[unit.key.as_str()].clone(), unit.fingerprint == work::note::UNREADABLE),
            )
        }));
        Ok(found)
    }

    fn has_ica(&self) -> bool {
        self.eeg.iter().flatten().any(|step| matches!(step, EegStep::Ica(_)))
    }

    /// The source's positions, if a step needs them.
    fn montage(&self, graph: &Graph) -> Result<Montage> {
        let interpolates =
            self.eeg.iter().flatten().any(|step| matches!(step, EegStep::Interpolate(_)));
        if self.has_ica() || interpolates {
            graph.sources.montage()
        } else {
            Ok(Montage::default())
        }
    }

    /// Writes what `ica` removed, from the notes of the stage's table.
    fn record_removed(name: &str, context: &Context, target: &Target) -> Result<()> {
        let (subject_of, mut rows) = (context.cohort.subject_of(), Vec::new());
        for unit in context.tables.get(name)?.borrow().units() {
            let named = |row| RemovedRow {
                recording_id: unit.key.clone(),
                subject: subject_of[unit.key.as_str()].to_owned(),
                ..row
            };
            rows.extend(Vec::<RemovedRow>::of_unit(unit).into_iter().flatten().map(named));
        }
        rows.sort_by(|a, b| a.recording_id.cmp(&b.recording_id));
        context.tables.get(&target.table)?.borrow_mut().put(
            name,
            &target.units[name],
            &RemovedRow::batch(&rows),
            &|_| true,
        )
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
}

impl Kind for Windows {
    fn register(registry: &mut Registry) {
        registry.worker::<Cutter>();
        let empty = WindowRow::with_signals(&[], Default::default()).expect("no rows are a batch");
        registry.add(TableDocs {
            name: "windows",
            schema: empty.schema(),
            descriptions: WindowRow::DOCS,
        });
        registry.table::<RemovedRow>("ica");
        registry.table::<transcribe::TurnRow>("transcripts");
    }

    fn inputs(&self, _: &Graph) -> Vec<String> {
        Vec::new()
    }

    fn check(&self, graph: &Graph) -> Check {
        require((0.01..=3600.0).contains(&self.length.0), "length", "must be from 10ms to 1h")?;
        require(self.stride_s() >= 0.001, "stride", "must be at least 1ms")?;
        for (modality, listed) in Modality::ALL.into_iter().zip(self.listed()) {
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
        self.eye
            .iter()
            .flatten()
            .enumerate()
            .try_for_each(|(at, step)| under(format!("eye.{at}"), step.check()))?;
        require(
            self.markers.is_none() || matches!(self.align, Some(Align::Markers)),
            "markers",
            "is for `align: markers`",
        )?;
        let how = "EEG and eye tracker have a clock each; say how they relate: `markers`, `start` or `{offset: 0s}`";
        let read = self.sources(graph);
        require(
            self.align.is_some() || !Modality::PAIR.iter().all(|modality| read.contains(modality)),
            "align",
            how,
        )?;
        require(!read.is_empty(), "transcript", "leaves nothing to read")?;
        self.audio
            .iter()
            .flatten()
            .enumerate()
            .try_for_each(|(at, step)| under(format!("audio.{at}"), step.check()))?;
        self.transcribe
            .iter()
            .try_for_each(|transcribe| under("transcribe", transcribe.check()))?;
        require(
            self.transcribe.is_none() || read.contains(&Modality::Audio),
            "transcribe",
            "needs an `audio` source, and this stage to read it",
        )?;
        require(
            self.audio_length.is_none_or(|length| (0.01..=3600.0).contains(&length.0)),
            "audio_length",
            "must be from 10ms to 1h",
        )?;
        let both = [true, false]
            .map(|sensed| read.iter().any(|modality| Modality::PAIR.contains(modality) == sensed));
        require(
            self.audio_offset.is_none() || both == [true; 2],
            "audio_offset",
            "is for a stage that reads speech beside EEG or eye data",
        )
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let (own, montage) = ((self, self.screen(context.graph)), self.montage(context.graph)?);
        let settings = if montage.is_empty() {
            SettingsHash::new(ALGORITHM, &own)
        } else {
            SettingsHash::new(ALGORITHM, &(own, montage))
        };
        let unit = |(id, pair): (&str, Pair)| {
            let identity = |usable: Option<Usable>| {
                usable.map(|(found, scan)| {
                    (found.id.clone(), scan.content_hash.clone(), scan.layout_hash.clone())
                })
            };
            let sensed =
                ([Some(pair.main), pair.eye].map(identity), pair.main.0.sitting(), &pair.unpaired);
            let spoken = [pair.audio, pair.transcript].map(identity);
            (
                id.to_owned(),
                if spoken == [None, None] {
                    settings.on(&sensed)
                } else {
                    settings.on(&(sensed, spoken))
                },
            )
        };
        let windows = Target::whole(name, self.pairs(context).into_iter().map(unit).collect());
        let removed = self.has_ica().then(|| {
            Target::whole(
                &format!("{name}_ica"),
                [(name.to_owned(), settings.on(&windows.units))].into(),
            )
        });
        Ok([windows].into_iter().chain(removed).chain(self.transcripts(name, context)).collect())
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let cutter = Cutter {
            lake: context.tables.lake.store.clone(),
            settings: self.clone(),
            opener: Opener::new(&context.graph.sources)?,
            screen: self.screen(context.graph),
            montage: self.montage(context.graph)?,
            designs: Default::default(),
        };
        let (pairs, side) = (self.pairs(context), |ending: &str| {
            targets[1..].iter().find(|target| target.table.ends_with(ending))
        });
        let recognised = side("_transcripts")
            .map(|target| self.recognise(context, target))
            .transpose()?
            .unwrap_or_default();
        work::run::<Cutter>(context.tables, name, &targets[0], cutter, |id| {
            let pair = &pairs[id];
            let sitting = Sitting {
                recordings: pair.recordings().map(|(found, _)| found.clone()).collect(),
                recognised: pair
                    .untranscribed()
                    .and_then(|(found, _)| recognised.get(&found.id).cloned()),
                unpaired: pair.unpaired.clone(),
                faults: pair.main.1.faults.clone(),
            };
            (sitting, pair.recordings().map(|(found, _)| found.size).sum())
        })?;
        side("_ica").map_or(Ok(()), |removed| Self::record_removed(name, context, removed))
    }

    fn side_tables(&self, name: &str, _: &Graph) -> Vec<String> {
        let endings = [("ica", self.has_ica()), ("transcripts", self.transcribe.is_some())];
        endings
            .into_iter()
            .filter(|(_, written)| *written)
            .map(|(ending, _)| format!("{name}_{ending}"))
            .collect()
    }

    fn modalities(&self, graph: &Graph) -> Vec<Modality> {
        let read = self.sources(graph);
        Modality::ALL
            .into_iter()
            .filter(|modality| {
                read.contains(modality)
                    || *modality == Modality::Transcript && self.transcribe.is_some()
            })
            .collect()
    }

    fn estimate(&self, context: &Context) -> Estimate {
        let picked = self.eeg.iter().flatten().rev().find_map(|step| {
            if let EegStep::Pick(names) = step { Some(names.len()) } else { None }
        });
        let mut totals = Estimate::default();
        for pair in self.pairs(context).into_values() {
            let [length_s, stride_s] = self.spacing_s(pair.main.0.modality);
            let windows = ((pair.main.1.duration_s - length_s) / stride_s + 1.0 + 1e-9) as usize;
            totals.windows += windows;
            for (found, scan) in
                pair.recordings().filter(|(found, _)| found.modality != Modality::Transcript)
            {
                let channels = picked
                    .filter(|_| found.modality == Modality::Eeg)
                    .unwrap_or(scan.channels.len());
                totals.channels +=
                    windows * if found.modality == Modality::Eeg { channels } else { 1 };
                totals.bytes += 4
                    * windows
                    * channels
                    * (length_s * self.stated_rate_hz(found.modality).unwrap_or(scan.rate_hz))
                        .round() as usize;
            }
        }
        totals
    }

    fn size(&self, context: &Context) -> String {
        let Estimate { windows, bytes, .. } = self.estimate(context);
        format!("{windows} windows, {}", indicatif::DecimalBytes(bytes as u64))
    }
}
