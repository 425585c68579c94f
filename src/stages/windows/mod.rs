//! `kind: windows`: recordings to cleaned windows of equal length.
//!
//! A unit of the table is one recording with those that go with it (`pairs`), and is keyed by the
//! id of the one that gives the clock. This file says which units are wanted, and `cut` makes one.

mod around;
mod artefacts;
mod bad;
mod blinks;
mod blocks;
mod chain;
pub mod coverage;
mod cut;
mod designs;
mod eeg;
pub mod eye;
mod ledger;
mod pairs;
mod repair;
mod rows;
mod settings;
mod speech;
mod steps;
mod track;
mod transcribe;

use std::collections::{BTreeMap, HashMap};

use self::artefacts::RemovedRow;
use self::coverage::{COVERAGE, CoverageRow};
use self::cut::{Cutter, Sitting};
use self::designs::Designs;
use self::pairs::Pair;
pub use self::settings::Windows;
use self::settings::{Setup, Spacing};
use self::transcribe::{Recognised, Transcriber, TurnRow};
use crate::base::error::Result;
use crate::base::settings::Check;
use crate::catalog::opener::Opener;
use crate::engine::cohort::{Found, Usable};
use crate::engine::registry::{Registry, TableDocs};
use crate::engine::stage::{Context, Estimate, Graph, Kind};
use crate::engine::target::{SettingsHash, Target, Units};
use crate::engine::work;
use crate::engine::work::note::{Noted, UNREADABLE};
use crate::lake::rows::Row;
use crate::recording::Modality;
use crate::training::windows::WindowRow;

const ALGORITHM: u32 = 1;
/// The endings of the side tables' names.
const ICA: &str = "ica";
const TRANSCRIPTS: &str = "transcripts";
/// The recogniser is slow, so each recording claims the bytes that fill a partition.
const RECOGNISER_BYTES: u64 = 1 << 28;

impl Windows {
    /// The windows stage that a checked stage's rows come from.
    pub fn behind<'a>(graph: &'a Graph, name: &str) -> &'a Self {
        let stage = &graph.stages[name];
        stage.downcast().unwrap_or_else(|| Self::behind(graph, &stage.inputs(graph)[0]))
    }

    fn setups(&self, graph: &Graph) -> Result<Vec<Setup>> {
        graph.sources.cohorts().into_iter().map(|cohort| self.setup(graph, cohort)).collect()
    }

    /// Each cohort has its own, so that adding one changes no other's windows.
    fn settings_hash(&self, Setup { screen, montage, .. }: &Setup) -> SettingsHash {
        if montage.is_empty() {
            SettingsHash::new(ALGORITHM, &(self, screen))
        } else {
            SettingsHash::new(ALGORITHM, &((self, screen), montage))
        }
    }

    /// What `transcribe` should have stored. Other settings and the time limit do not change it.
    fn transcripts_target(&self, name: &str, context: &Context) -> Option<Target> {
        let settings = SettingsHash::new(ALGORITHM, &self.transcribe.as_ref()?.command);

        let mut units = Units::new();
        for (found, scan) in self.pairs(context).values().filter_map(Pair::untranscribed) {
            units.insert(found.id.clone(), settings.on(&(&scan.content_hash, &found.subject)));
        }
        Some(Target::whole(&format!("{name}_{TRANSCRIPTS}"), units))
    }

    /// Brings the transcripts up to date, and returns where they are, by recording id.
    fn recognise(
        &self,
        context: &Context,
        target: Option<&Target>,
    ) -> Result<BTreeMap<String, Recognised>> {
        let Some((settings, target)) = self.transcribe.clone().zip(target) else {
            return Ok(BTreeMap::new());
        };

        let files: HashMap<&str, &Found> =
            context.cohort.usable().map(|(found, _)| (found.id.as_str(), found)).collect();
        let transcriber = Transcriber { settings, opener: Opener::new(&context.graph.sources)? };
        work::run::<Transcriber>(context.tables, &target.table, target, transcriber, |id| {
            (files[id].clone(), RECOGNISER_BYTES)
        })?;

        let table = context.tables.get(&target.table)?;
        let table = table.borrow();
        let spans = table.spans();
        let mut recognised = BTreeMap::new();
        for unit in table.units() {
            let turns = spans[unit.key.as_str()].clone();
            let failed = unit.fingerprint == UNREADABLE;
            recognised.insert(unit.key.clone(), Recognised { turns, failed });
        }
        Ok(recognised)
    }
}

/// The fingerprint of a pair's windows.
fn fingerprint(pair: &Pair, settings: &SettingsHash) -> String {
    let identity = |usable: Option<Usable>| {
        let (found, scan) = usable?;
        Some((found.id.clone(), scan.content_hash.clone(), scan.layout_hash.clone()))
    };

    let (main, _) = pair.main;
    let signals = ([Some(pair.main), pair.eye].map(identity), main.sitting(), &pair.unpaired);
    let speech = [pair.audio, pair.transcript].map(identity);
    if speech == [None, None] { settings.on(&signals) } else { settings.on(&(signals, speech)) }
}

fn sitting(pair: &Pair, recognised: &BTreeMap<String, Recognised>) -> Sitting {
    let (_, scan) = pair.main;
    Sitting {
        recordings: pair.recordings().map(|(found, _)| found.clone()).collect(),
        recognised: pair.untranscribed().and_then(|(found, _)| recognised.get(&found.id).cloned()),
        unpaired: pair.unpaired.clone(),
        faults: scan.faults.clone(),
    }
}

/// Writes what `ica` removed, from the notes of the stage's table.
fn write_removed(name: &str, context: &Context, target: &Target) -> Result<()> {
    let subject_of = context.cohort.subject_of();

    let mut rows = Vec::new();
    for unit in context.tables.get(name)?.borrow().units() {
        for row in Vec::<RemovedRow>::of_unit(unit).unwrap_or_default() {
            let subject = subject_of[unit.key.as_str()].to_owned();
            rows.push(RemovedRow { recording_id: unit.key.clone(), subject, ..row });
        }
    }
    rows.sort_by(|a, b| a.recording_id.cmp(&b.recording_id));

    let table = context.tables.get(&target.table)?;
    table.borrow_mut().put(name, &target.units[name], &RemovedRow::batch(&rows), &|_| true)
}

impl Kind for Windows {
    fn register(registry: &mut Registry) {
        registry.worker::<Cutter>();

        let empty =
            WindowRow::with_signals(&[], Default::default(), true).expect("no rows are a batch");
        registry.add(TableDocs {
            name: "windows",
            schema: empty.schema(),
            descriptions: WindowRow::DOCS,
        });
        registry.table::<CoverageRow>(COVERAGE);
        registry.table::<RemovedRow>(ICA);
        registry.table::<TurnRow>(TRANSCRIPTS);
    }

    fn inputs(&self, _: &Graph) -> Vec<String> {
        Vec::new()
    }

    fn check(&self, graph: &Graph) -> Check {
        self.check_settings(graph)
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let setups = self.setups(context.graph)?;
        let settings: BTreeMap<_, _> =
            setups.iter().map(|setup| (&setup.cohort, self.settings_hash(setup))).collect();
        let unit = |(id, pair): (&str, Pair)| {
            let (found, scan) = pair.main;
            let settings = &settings[&found.cohort];
            let mut fingerprint = fingerprint(&pair, settings);
            // Released lakes took such a pair for an electrode. Their other windows stand.
            if self.meets_hidden_pair(&scan.channels) {
                fingerprint = settings.on(&fingerprint);
            }
            (id.to_owned(), fingerprint)
        };
        let mut targets =
            vec![Target::whole(name, self.pairs(context).into_iter().map(unit).collect())];

        if self.has_ica() {
            let units = Units::from([(
                name.to_owned(),
                self.settings_hash(&setups[0]).on(&targets[0].units),
            )]);
            targets.push(Target::whole(&format!("{name}_{ICA}"), units));
        }
        targets.extend(self.transcripts_target(name, context));
        Ok(targets)
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        let cutter = Cutter {
            lake: context.tables.lake.store.clone(),
            settings: self.clone(),
            opener: Opener::new(&context.graph.sources)?,
            setups: self.setups(context.graph)?,
            designs: Designs::default(),
        };
        let side = |ending: &str| targets[1..].iter().find(|target| target.table.ends_with(ending));

        let pairs = self.pairs(context);
        let recognised = self.recognise(context, side(TRANSCRIPTS))?;
        work::run::<Cutter>(context.tables, name, &targets[0], cutter, |id| {
            let bytes = pairs[id].recordings().map(|(found, _)| found.size).sum();
            (sitting(&pairs[id], &recognised), bytes)
        })?;

        if let Some(target) = side(ICA) {
            write_removed(name, context, target)?;
        }
        Ok(())
    }

    fn side_tables(&self, name: &str, _: &Graph) -> Vec<String> {
        let mut tables = Vec::new();
        if self.has_ica() {
            tables.push(format!("{name}_{ICA}"));
        }
        if self.transcribe.is_some() {
            tables.push(format!("{name}_{TRANSCRIPTS}"));
        }
        tables
    }

    fn modalities(&self, graph: &Graph) -> Vec<Modality> {
        let mut modalities = self.sources(graph);
        if self.transcribe.is_some() && !modalities.contains(&Modality::Transcript) {
            modalities.push(Modality::Transcript);
        }
        modalities
    }

    fn estimate(&self, context: &Context) -> Estimate {
        let picked = self.picked_channels();

        let mut totals = Estimate::default();
        for pair in self.pairs(context).into_values() {
            let (main, main_scan) = pair.main;
            let Spacing { length_s, stride_s } = self.spacing(main.modality);
            // Events are not known here, so windows at them count as if they lay end to end.
            let windows = ((main_scan.duration_s - length_s) / stride_s + 1.0 + 1e-9) as usize;
            totals.windows += windows;

            for (found, scan) in pair.recordings() {
                let channels = match found.modality {
                    Modality::Eeg => picked.unwrap_or(scan.channels.len()),
                    Modality::Eye | Modality::Audio => scan.channels.len(),
                    Modality::Transcript => continue,
                };
                let counted = if found.modality == Modality::Eeg { channels } else { 1 };
                totals.channels += windows * counted;

                let rate_hz = self.stated_rate_hz(found.modality).unwrap_or(scan.rate_hz);
                let samples = (length_s * rate_hz).round() as usize;
                totals.bytes += size_of::<f32>() * windows * channels * samples;
            }
        }
        totals
    }

    fn size(&self, context: &Context) -> String {
        let Estimate { windows, bytes, .. } = self.estimate(context);
        format!("{windows} windows, {}", indicatif::DecimalBytes(bytes as u64))
    }
}
