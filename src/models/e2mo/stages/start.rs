//! How a fold's training begins: the weights that it starts from, and its architecture.
//!
//! Weights list every recording that has shaped them, and a weights file is refused for a fold
//! whose test people made any of those, whole or in part. The architecture follows from training windows alone.

use std::collections::BTreeSet;

use burn::module::Module;

use super::inference::why_unreadable;
use super::network::NetworkSettings;
use crate::base::error::{Error, Result, Within};
use crate::dsp::stats::Moments;
use crate::engine::stage::Context;
use crate::eval::split::Role;
use crate::lake::store::Store;
use crate::models::e2mo::architecture::{Architecture, EYE_CHANNELS};
use crate::training::seen::{NAMESAKES, Seen};

use crate::nn::weights::Weights;
use crate::recording::{Modality, Signal, electrodes};
use crate::stages::windows::Windows;
use crate::training::dataset::{Dataset, Source};
use crate::training::fit::{Fit, Measure};
use crate::training::fitted::FoldJob;
use crate::training::people::People;
use crate::training::recipe::Recipe;
use crate::training::scale::scale;
use crate::training::stored::{self, SEEN};

/// The scale of eye channels and features is measured on about this many windows.
const SCALE_WINDOWS: usize = 2000;
const CHANNEL_EMBEDDING: &str = "backbone.eeg.embeddings.channel";

/// What one fold's network starts as.
pub struct Start {
    pub architecture: Architecture,

    /// Empty when training from scratch.
    weights: Weights,
    /// The content hashes of every recording that has shaped the weights, here or before.
    seen: BTreeSet<String>,
    seen_people: Seen,
    /// How many of the fold's tested subjects have an id that its checkpoint has seen.
    namesakes: usize,
}

impl Start {
    /// Has `run` train `network` from the starting weights that it shares, and labels the result.
    pub fn train<M: Module>(
        &self,
        network: M,
        run: impl FnOnce(M) -> Result<Weights>,
    ) -> Result<Weights> {
        let mut weights = self.seen_people.store(run(self.weights.load_shared("", network))?);
        if self.namesakes > 0 {
            let mut log: Vec<Measure> = weights.fact("log")?;
            log.insert(
                0,
                Measure { epoch: 1, name: NAMESAKES.to_owned(), value: self.namesakes as f64 },
            );
            weights = weights.with("log", &log);
        }
        Ok(weights.with("architecture", &self.architecture).with(SEEN, &self.seen))
    }

    /// Counts what other weights have seen, since they shape these too.
    pub fn add_seen(&mut self, other: &Weights) -> Result<()> {
        self.seen.extend(other.fact::<Vec<String>>(SEEN)?);
        self.seen_people.add(Seen::of(other)?);
        Ok(())
    }

    pub fn is_pretrained(&self) -> bool {
        !self.weights.tensors.is_empty()
    }

    /// For layer-wise decay, which is to spare what was learned before. A parameter that starts anew
    /// learns at the full rate.
    pub fn layers_above(&self, parameter: &str) -> i32 {
        if self.weights.tensors.contains_key(parameter) {
            self.architecture.layers_above(parameter)
        } else {
            0
        }
    }
}

/// One fold's start and its training loop. Fails if anyone who takes part cannot be read.
pub fn prepare<'a>(
    settings: &'a NetworkSettings,
    job: &FoldJob<'a>,
    data: &'a Dataset,
    recipe: Recipe,
) -> Result<(Start, Fit<'a>)> {
    let FoldJob { context, people, .. } = job;
    let modalities = &settings.modalities;
    let fit = job.fit_on_windows(recipe, data, modalities);
    if fit.train.is_empty() {
        return Err(Error::failed(format!(
            "`{}` has no window to train on; see the `problems` table",
            settings.input
        )));
    }

    let mut weights = starting_weights(settings, context, people)?;
    let mut architecture = inherited_architecture(settings, weights.as_ref())?;
    grow(&mut architecture, settings, context, data, &fit.train)?;
    add_electrodes(&mut architecture, weights.as_mut(), electrodes_of(data, &fit.train));
    for Source { layout, .. } in &data.recordings {
        if people.role(&layout.subject).is_some()
            && let Some(why) = why_unreadable(layout, &architecture)
        {
            return Err(Error::failed(why));
        }
    }

    let mut seen = people.hashes(&[Role::Train, Role::Validation]);
    if let Some(weights) = &weights {
        seen.extend(weights.fact::<Vec<String>>(SEEN)?);
    }

    let weights = weights.unwrap_or_default();
    let mut seen_people = Seen::of(&weights)?;
    let namesakes = match settings.checkpoint {
        Some(_) => seen_people.namesakes(&Seen::among(context.cohort, people, &[Role::Test])),
        None => 0,
    };
    seen_people.add(Seen::among(context.cohort, people, &[Role::Train, Role::Validation]));
    Ok((Start { architecture, weights, seen, seen_people, namesakes }, fit))
}

fn starting_weights(
    settings: &NetworkSettings,
    context: &Context,
    people: &People,
) -> Result<Option<Weights>> {
    if let Some(from) = settings.from {
        return stored::weights_in_fold(context.tables, from, people.fold).map(Some);
    }
    let Some(path) = settings.checkpoint_path(people.fold) else { return Ok(None) };

    let weights = Weights::from_bytes(&Store::read_file(&path)?).within(&path)?;
    let Ok(seen) = weights.fact::<BTreeSet<String>>(SEEN) else {
        return Err(Error::failed(format!("{path}: these are not the weights of an E²Mo stage")));
    };

    let whole = seen.intersection(&people.hashes(&[Role::Test])).count();
    let tested = Seen::among(context.cohort, people, &[Role::Test]);
    let leaked = whole.max(Seen::of(&weights)?.overlapping(&tested));
    if leaked > 0 {
        return Err(Error::failed(format!(
            "{path} was trained on {leaked} recordings of this fold's test people, \
             whole or in part; use a checkpoint that has not seen them"
        )));
    }
    Ok(Some(weights))
}

/// That of the starting weights, or else one with nothing but a size.
fn inherited_architecture(
    settings: &NetworkSettings,
    weights: Option<&Weights>,
) -> Result<Architecture> {
    let Some(weights) = weights else {
        return Ok(Architecture {
            size: settings.size.unwrap_or_default(),
            ..Architecture::default()
        });
    };

    let architecture: Architecture = weights.fact("architecture")?;
    if settings.size.is_some_and(|size| size != architecture.size) {
        let message = "`size` differs from that of the starting weights; leave it out";
        return Err(Error::failed(message));
    }
    Ok(architecture)
}

/// Adds what the settings and the windows `train` bring.
fn grow(
    architecture: &mut Architecture,
    settings: &NetworkSettings,
    context: &Context,
    data: &Dataset,
    train: &[usize],
) -> Result<()> {
    let window_s = Windows::behind(context.graph, settings.input).length().0 as usize;
    architecture.modalities.clone_from(&settings.modalities);
    architecture.without.extend(settings.without);
    architecture.seconds = architecture.seconds.max(window_s);

    architecture.montage.add(context.graph.sources.montage()?);

    // Starting weights may come from a tracker that has another unit for pupils.
    if architecture.reads(Modality::Eye) {
        let mut moments = [Moments::default(); EYE_CHANNELS];
        sample_eye_data(data, train, |eye| {
            for (moments, samples) in moments.iter_mut().zip(eye.rows()) {
                moments.add(samples);
            }
        })?;
        architecture.eye_scale = Some(moments.map(scale));
    }
    Ok(())
}

/// Gives each new electrode a row of the embedding. In starting weights, that begins as a blend of
/// its neighbours' rows.
fn add_electrodes(
    architecture: &mut Architecture,
    weights: Option<&mut Weights>,
    mut names: BTreeSet<String>,
) {
    names.retain(|name| !architecture.electrodes.contains(name));
    if let Some(table) = weights.and_then(|weights| weights.tensors.get_mut(CHANNEL_EMBEDDING)) {
        let width = table.shape[1];
        for name in &names {
            let mut blended = vec![0.0; width];
            for (row, weight) in architecture.blend(name) {
                for (sum, value) in blended.iter_mut().zip(&table.values[row * width..]) {
                    *sum += weight * value;
                }
            }
            table.values.extend(blended);
            table.shape[0] += 1;
        }
    }

    // New electrodes go last, so that the known ones keep their rows.
    architecture.electrodes.extend(names);
}

/// The canonical names of the electrodes of the recordings that sorted `windows` come from.
fn electrodes_of(data: &Dataset, windows: &[usize]) -> BTreeSet<String> {
    let count_below = |limit: usize| windows.partition_point(|&window| window < limit);
    let caps: BTreeSet<_> = data
        .recordings
        .iter()
        .filter(|source| count_below(source.windows.start) < count_below(source.windows.end))
        .filter_map(|source| source.layout.eeg_channels.as_ref())
        .collect();
    caps.into_iter().flat_map(|cap| cap.iter()).map(|name| electrodes::canonical(name)).collect()
}

/// Shows `visit` the eye data of an even sample of `windows`.
pub fn sample_eye_data(
    data: &Dataset,
    windows: &[usize],
    visit: impl FnMut(&Signal),
) -> Result<()> {
    const EYE: &[Modality] = &[Modality::Eye];
    let with_eye: Vec<usize> =
        windows.iter().copied().filter(|&window| data.has_any(window, EYE)).collect();

    let stride = with_eye.len() / SCALE_WINDOWS + 1;
    data.visit(&with_eye.into_iter().step_by(stride).collect::<Vec<_>>(), EYE, visit)
}
