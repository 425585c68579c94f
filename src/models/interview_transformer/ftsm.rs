//! `kind: ftsm`: ranks EEG channels by flexible temporal sequence matching.

use std::collections::BTreeMap;

use arrow::datatypes::SchemaRef;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::error::{Error, Result};
use crate::base::settings::{Check, Seconds, require};
use crate::dsp::stats::Moments;
use crate::dsp::warp;
use crate::engine::registry::Registry;
use crate::engine::stage::{Context, Graph, Kind, Output};
use crate::engine::tables::Site;
use crate::engine::target::{SettingsHash, Target};
use crate::engine::work;
use crate::engine::work::note::Note;
use crate::engine::work::worker::{Emit, Worker};
use crate::eval::split::Role;
use crate::lake::rows::{Row, row};
use crate::lake::table::Span;
use crate::nn::peers::Alone;
use crate::nn::weights::Weights;
use crate::recording::{Modality, Signal};
use crate::training::fit::Measure;
use crate::training::fitted::Fitted;
use crate::training::people::{Learning, People};
use crate::training::stored;
use crate::training::windows::{self, Indexer};

const ALGORITHM: u32 = 1;
/// A path is traced only where its cost matrix has at most this many cells.
const MAX_PATH_CELLS: usize = 1 << 24;

fn four() -> usize {
    4
}

/// Ranks the EEG channels on each fold's training and unlabelled people, for a `train` stage's `channels`. In each
/// person, every channel votes for the one nearest to it by dynamic time warping.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Ftsm {
    /// A `windows` stage.
    pub input: String,
    /// How many windows of each recording are compared, evenly spread.
    #[serde(default = "four")]
    pub windows: usize,
    /// Matched samples are at most this far apart. Default: no limit.
    pub band: Option<Seconds>,
}

row! {
    /// `<stage>_distances`, of an `ftsm` stage: one row per recording and ordered pair of channels that are not flat.
    pub struct DistanceRow {
        recording_id: String,
        subject: String,
        channel: String,
        other: String,
        /// The cost per sample of warping one standardised signal onto the other, averaged over the windows.
        distance: f32,
        /// For the nearest `other` only: how far it trails `channel` on average, along the first window's path.
        lag_s: Option<f32>,
    }
}

row! {
    /// `<stage>_ranking`, of an `ftsm` stage: one row per fold and channel.
    pub struct RankRow {
        fold: i32,
        /// From 1.
        rank: i32,
        channel: String,
        /// How many channels find it their nearest, per person.
        votes: f64,
        /// To all other channels. It decides between equal votes.
        distance: f64,
    }
}

fn rank(rows: &[DistanceRow], people: &People) -> Result<Vec<RankRow>> {
    let training: Vec<&[DistanceRow]> = rows
        .chunk_by(|a, b| a.recording_id == b.recording_id)
        .filter(|own| people.role(&own[0].subject) == Some(Role::Train))
        .collect();
    let (persons, count) = people.numbered(training.iter().map(|own| own[0].subject.as_str()));
    let mut recordings = vec![0.0; count];
    training.iter().for_each(|own| recordings[persons[own[0].subject.as_str()] as usize] += 1.0);
    // The votes, and a weighted sum of distances with its weight.
    let mut sums = BTreeMap::<&str, [f64; 3]>::new();
    for from_one in training.iter().flat_map(|own| own.chunk_by(|a, b| a.channel == b.channel)) {
        let weight =
            1.0 / (recordings[persons[from_one[0].subject.as_str()] as usize] * count as f64);
        let nearest = from_one
            .iter()
            .min_by(|a, b| a.distance.total_cmp(&b.distance))
            .unwrap_or(&from_one[0]);
        sums.entry(&nearest.other).or_default()[0] += weight;
        let own = sums.entry(&from_one[0].channel).or_default();
        own[1] += weight * from_one.iter().map(|row| f64::from(row.distance)).sum::<f64>()
            / from_one.len() as f64;
        own[2] += weight;
    }
    let row = |(channel, [votes, sum, weight]): (&str, [f64; 3])| RankRow {
        fold: people.fold as i32,
        rank: 0,
        channel: channel.to_owned(),
        votes: (votes * 1e9).round() / 1e9,
        distance: sum / weight,
    };
    let mut ranks: Vec<RankRow> = sums.into_iter().map(row).collect();
    ranks.sort_by(|a, b| b.votes.total_cmp(&a.votes).then(a.distance.total_cmp(&b.distance)));
    ranks.iter_mut().zip(1..).for_each(|(row, rank)| row.rank = rank);
    if ranks.is_empty() {
        Err(Error::failed("no training recording has two channels to compare"))
    } else {
        Ok(ranks)
    }
}

impl Kind for Ftsm {
    fn register(registry: &mut Registry) {
        registry.worker::<Warper>();
        registry.table::<DistanceRow>("distances");
        registry.table::<RankRow>("ranking");
    }

    fn output(&self) -> Output {
        Output::ChannelRanking
    }

    fn inputs(&self, _: &Graph) -> Vec<String> {
        vec![self.input.clone()]
    }

    fn check(&self, graph: &Graph) -> Check {
        graph.expect("input", &self.input, &["windows"])?;
        graph.require_modality("input", &self.input, Modality::Eeg)?;
        require(self.windows > 0, "windows", "must be at least 1")?;
        require(self.band.is_none_or(|band| band.0 >= 0.0), "band", "must not be negative")
    }

    fn targets(&self, name: &str, context: &Context) -> Result<Vec<Target>> {
        let settings = SettingsHash::new(ALGORITHM, &("ftsm", self.windows, self.band));
        let mut targets =
            Fitted { name, context, input: &self.input, learning: Learning::Unsupervised }
                .targets(&settings, &())?;
        let ranking = Target::whole(&format!("{name}_ranking"), targets[0].units.clone());
        targets.extend([
            context.follow(&format!("{name}_distances"), &settings, &self.input),
            ranking,
        ]);
        Ok(targets)
    }

    fn run(&self, name: &str, context: &Context, targets: &[Target]) -> Result<()> {
        work::run_on::<Warper>(context.tables, &targets[2], self.clone(), &self.input)?;
        let mut rows: Vec<DistanceRow> =
            context.tables.get(&targets[2].table)?.borrow().rows(|_| true)?;
        rows.sort_by(|a, b| a.recording_id.cmp(&b.recording_id));
        let fitted = Fitted {
            name,
            context: &Context { peers: &Alone, ..*context },
            input: &self.input,
            learning: Learning::Unsupervised,
        };
        fitted.run(targets, |job| {
            Ok(Weights::default()
                .with(stored::RANKING, &rank(&rows, &job.people)?)
                .with("log", &Vec::<Measure>::new()))
        })?;
        let ranks =
            || fitted.folds()?.iter().map(|people| rank(&rows, people)).collect::<Result<Vec<_>>>();
        context.tables.put(&targets[3], name, || Ok(RankRow::batch(&ranks()?.concat())))
    }

    fn side_tables(&self, name: &str, _: &Graph) -> Vec<String> {
        vec![format!("{name}_distances"), format!("{name}_ranking")]
    }

    fn size(&self, context: &Context) -> String {
        format!(
            "{} windows of each of {} recordings",
            self.windows,
            context.tables.planned(&self.input).len()
        )
    }
}

pub struct Warper {
    settings: Ftsm,
    indexer: Indexer,
}

impl Worker for Warper {
    const NAME: &str = "ftsm";
    type Brief = Ftsm;
    type Item = Span;

    fn new(settings: Ftsm, site: &Site) -> Result<Self> {
        Ok(Self { settings, indexer: Indexer::new(site.store.clone()) })
    }

    fn schema(&self) -> Result<SchemaRef> {
        Ok(DistanceRow::schema())
    }

    fn process(&self, span: &Span, emit: Emit) -> Result<Note> {
        let mut all = self.indexer.windows(span)?;
        all.retain(|(window, _)| window.eeg_channels.is_some());
        let (count, mut signals) = (self.settings.windows.min(all.len()), Vec::<Signal>::new());
        for (window, ends) in (0..count).map(|at| &all[(2 * at + 1) * all.len() / (2 * count)]) {
            signals.extend(windows::read_one(
                &self.indexer.store,
                span,
                window,
                *ends,
                Modality::Eeg,
            )?);
        }
        let Some(Signal { channels, rate_hz, .. }) = signals.first().cloned() else {
            return Ok(Note::default());
        };
        let (length, band) = (
            signals[0].samples(),
            self.settings.band.map_or(usize::MAX, |band| (band.0 * rate_hz).round() as usize),
        );
        let live: Vec<usize> = (0..channels.len())
            .filter(|&at| {
                signals
                    .iter()
                    .all(|signal| Moments::of(&signal.values[at * length..][..length]).sd() > 0.0)
            })
            .collect();
        signals
            .iter_mut()
            .flat_map(|signal| signal.values.chunks_exact_mut(length))
            .for_each(|row| Moments::of(row).standardise(row));
        let pairs: Vec<[usize; 2]> = live
            .iter()
            .flat_map(|&a| live.iter().filter(move |&&b| a < b).map(move |&b| [a, b]))
            .collect();
        let mut sums = vec![0.0; pairs.len()];
        signals.iter().for_each(|signal| {
            crate::base::matrix::add_to(
                &mut sums,
                &warp::distances(&signal.rows().collect::<Vec<_>>(), &pairs, band),
            )
        });
        let distance = |a: usize, b: usize| {
            pairs
                .binary_search(&[a.min(b), a.max(b)])
                .map_or(f32::NAN, |at| sums[at] / (count * length) as f32)
        };
        let (first, mut rows): (Vec<&[f32]>, _) = (signals[0].rows().collect(), Vec::new());
        for &channel in &live {
            let others = || live.iter().copied().filter(|&other| other != channel);
            let nearest =
                others().min_by(|&a, &b| distance(channel, a).total_cmp(&distance(channel, b)));
            let lag_s = |other: usize| {
                let path = warp::path(first[channel], first[other], band);
                (path.iter().map(|&[own, other]| other as f64 - own as f64).sum::<f64>()
                    / path.len() as f64
                    / rate_hz) as f32
            };
            rows.extend(others().map(|other| {
                DistanceRow {
                    recording_id: all[0].0.recording_id.clone(),
                    subject: all[0].0.subject.clone(),
                    channel: channels[channel].clone(),
                    other: channels[other].clone(),
                    distance: distance(channel, other),
                    lag_s: (Some(other) == nearest
                        && length * length.min(band.saturating_mul(2)) <= MAX_PATH_CELLS)
                        .then(|| lag_s(other)),
                }
            }));
        }
        emit(DistanceRow::batch(&rows))?;
        Ok(Note::default())
    }
}
