//! The training loop of every network.
//!
//! Several processes share out each batch and sum their gradients. Batches and random draws are
//! those of one process, so the number of processes changes a result only by rounding.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use burn::module::Module;
use burn::tensor::{Device, Tensor};
use serde::{Deserialize, Serialize};

use super::batches::{self, Describe};
use super::checkpoint::{Position, State};
use crate::nn::layers::Init;

use super::recipe::Recipe;
use super::step::{Step, Tally};
use crate::base::error::{Error, Result, Within};
use crate::base::hash::{Random, random};
use crate::base::progress::{Progress, log};
use crate::lake::store::Store;
use crate::nn::peers::{Peers, Shard};
use crate::nn::weights::Weights;

const PREFETCHED_BATCHES: usize = 3;
/// Held-out people are evaluated this many windows of one subject at a time.
pub const EVALUATION_BATCH: usize = 32;

/// What a network learns: how windows become a batch, and a batch a loss.
pub trait Task: Sync {
    type Network: Module + Send;
    type Batch: Send;

    /// Loads the shard's part of a batch. Runs ahead of the steps, on a thread of its own.
    fn load(
        &self,
        samples: &[usize],
        shard: &Shard,
        learning: bool,
        random: &mut Random,
    ) -> Result<Self::Batch>;

    /// The mean over the shard's samples; `None` if the batch has nothing to teach.
    fn loss(
        &self,
        network: &mut Self::Network,
        batch: Self::Batch,
        step: &mut Step,
    ) -> Result<Option<Tensor<2>>>;

    /// Follows every update.
    fn constrain(&self, _network: &mut Self::Network) {}

    /// How many layers lie between a parameter and the output.
    fn layers_above(&self, _parameter: &str) -> i32 {
        0
    }
}

/// One value of the training log.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Measure {
    /// From 1.
    pub epoch: usize,
    pub name: String,
    pub value: f64,
}

pub struct Fit<'a> {
    pub label: String,
    pub recipe: Recipe,
    pub describe: Describe<'a>,
    pub train: Vec<usize>,
    pub validation: Vec<usize>,
    /// Measured once, after training, and never used for a choice.
    pub test: Vec<usize>,
    pub seed: (u64, usize),
    pub store: &'a Store,
    pub device: &'a Device,
    /// The path of the checkpoint in the store.
    pub checkpoint: String,
    pub peers: &'a dyn Peers,
}

fn checkpoint_interval() -> Duration {
    let seconds =
        std::env::var("NEUROLAKE_CHECKPOINT_SECONDS").ok().and_then(|seconds| seconds.parse().ok());
    Duration::try_from_secs_f64(seconds.unwrap_or(60.0)).unwrap_or(Duration::MAX)
}

/// Hands `consume` the results of `load` in order, while later ones are being loaded.
fn prefetched<B: Send>(
    indices: std::ops::Range<usize>,
    load: impl Fn(usize) -> Result<B> + Sync,
    mut consume: impl FnMut(usize, B) -> Result<()>,
) -> Result<()> {
    std::thread::scope(|scope| {
        let (sender, receiver) = std::sync::mpsc::sync_channel(PREFETCHED_BATCHES);
        let (ahead, load) = (indices.clone(), &load);
        scope.spawn(move || ahead.map(load).try_for_each(|batch| sender.send(batch).map_err(drop)));
        indices.zip(receiver).try_for_each(|(index, batch)| consume(index, batch?))
    })
}

impl Fit<'_> {
    /// What gives the network its first weights.
    pub fn init(&self) -> Init {
        Init { random: random(&(self.seed, "init")), device: self.device.clone().autodiff() }
    }

    fn limited(&self, mut batches: Vec<Vec<usize>>) -> Vec<Vec<usize>> {
        if self.recipe.max_batches > 0 && batches.len() > self.recipe.max_batches {
            let stride = batches.len() / self.recipe.max_batches;
            batches = batches.into_iter().step_by(stride).take(self.recipe.max_batches).collect();
        }
        batches
    }

    pub fn epoch_batches(&self, epoch: usize) -> Vec<Vec<usize>> {
        let Recipe { batch_size, windows_per_subject, .. } = self.recipe;
        self.limited(batches::shuffled(
            &self.describe,
            &self.train,
            batch_size,
            windows_per_subject,
            &mut random(&(self.seed, "order", epoch)),
        ))
    }

    fn evaluation_batches(&self, windows: &[usize]) -> Vec<Vec<usize>> {
        self.limited(batches::by_subject(&self.describe, windows, EVALUATION_BATCH))
    }

    /// Every window that training will read, sorted.
    pub fn windows_used(&self) -> Vec<usize> {
        let epochs = if self.recipe.max_batches > 0 { self.recipe.epochs } else { 1 };
        let batches = (0..epochs)
            .map(|epoch| self.epoch_batches(epoch))
            .chain([&self.validation, &self.test].map(|windows| self.evaluation_batches(windows)));
        batches.flatten().flatten().collect::<std::collections::BTreeSet<_>>().into_iter().collect()
    }

    /// Trains `network`, or goes on from its checkpoint. The weights carry the log as the fact `log`.
    pub fn run<T: Task>(&self, task: &T, network: T::Network) -> Result<Weights> {
        // On one of the pool's own threads, a kernel starts without waking anything.
        rayon::scope(|_| self.run_here(task, network))
    }

    /// The state of the checkpoint, or else the first; everyone takes that of rank 0.
    fn start<M: Module>(&self, network: M) -> Result<State<M>> {
        let (leads, place) = (
            self.peers.rank() == 0,
            format!("{}/{} (delete it to start over)", self.store, self.checkpoint),
        );
        let mut state = match leads.then(|| self.store.get(&self.checkpoint)).transpose()?.flatten()
        {
            Some(bytes) => {
                let state = State::from_bytes(&bytes, network).within(place)?;
                let Position { epoch, batch, .. } = state.position;
                log(
                    "info",
                    format!("{}: resuming in epoch {}, after batch {batch}", self.label, epoch + 1),
                );
                state
            }
            None => State::new(network),
        };
        if self.peers.size() > 1 {
            let bytes = self.peers.broadcast(if leads { state.to_bytes()? } else { Vec::new() });
            if !leads {
                state = State::from_bytes(&bytes, state.network)?;
                state.position.tally = Tally::default();
            }
        }
        Ok(state)
    }

    /// Everyone's tallies as one.
    fn pooled(&self, own: Tally) -> Result<Tally> {
        if self.peers.size() == 1 {
            Ok(own)
        } else {
            Ok(self.peers.exchange(&own)?.into_iter().fold(Tally::default(), Tally::merge))
        }
    }

    fn save<M: Module>(&self, state: &mut State<M>) -> Result<()> {
        let pooled = self.pooled(std::mem::take(&mut state.position.tally))?;
        if self.peers.rank() > 0 {
            return Ok(());
        }
        state.position.tally = pooled;
        self.store.put(&self.checkpoint, state.to_bytes()?)
    }

    fn run_here<T: Task>(&self, task: &T, network: T::Network) -> Result<Weights> {
        let mut state = self.start(network)?;
        let per_epoch = self.epoch_batches(0).len();
        let progress = Progress::new(
            &self.label,
            (self.recipe.epochs - state.position.epoch) * per_epoch - state.position.batch,
        );
        let mut saved = Instant::now();
        while state.position.epoch < self.recipe.epochs {
            state = self.train_epoch(task, state, &progress, &mut saved)?;
            let position = &mut state.position;
            let mut measures = self.pooled(std::mem::take(&mut position.tally))?.measures();
            measures.insert(
                "windows_per_second".to_owned(),
                std::mem::take(&mut position.windows) as f64
                    / std::mem::take(&mut position.seconds),
            );
            measures.extend(self.evaluate(task, &state.network, &self.validation, "validation")?);
            (position.epoch, position.batch) = (position.epoch + 1, 0);
            position.log.extend(entries(position.epoch, &measures));
            progress.describe(format!(
                "(epoch {}: loss {:.3})",
                position.epoch,
                measures.get("loss").unwrap_or(&f64::NAN)
            ));
            let Some(&loss) = measures
                .get("validation_loss")
                .filter(|loss| self.recipe.patience > 0 && loss.is_finite())
            else {
                continue;
            };
            match position.best {
                Some((epoch, best))
                    if best <= loss && position.epoch - epoch >= self.recipe.patience =>
                {
                    break;
                }
                Some((_, best)) if best <= loss => {}
                _ => {
                    (position.best, state.best) =
                        (Some((position.epoch, loss)), Weights::of(&state.network))
                }
            }
        }
        let State { network, mut position, best, .. } = state;
        let network = best.load_shared("", network);
        let kept = position.best.map_or(position.epoch, |(epoch, _)| epoch);
        let mut measures = self.evaluate(task, &network, &self.test, "test")?;
        measures.insert("kept".to_owned(), 1.0);
        position.log.extend(entries(kept, &measures));
        Ok(Weights::of(&network).with("log", &position.log))
    }

    fn train_epoch<T: Task>(
        &self,
        task: &T,
        state: State<T::Network>,
        progress: &Progress,
        saved: &mut Instant,
    ) -> Result<State<T::Network>> {
        let (epoch, recipe, interval) = (state.position.epoch, &self.recipe, checkpoint_interval());
        let batches = self.epoch_batches(epoch);
        let updates = batches.len().div_ceil(recipe.accumulate);
        let (first, mut slot, mut clock) = (state.position.batch, Some(state), Instant::now());
        let shard = |index: usize| Shard::new(self.peers, batches[index].len());
        let load = |index: usize| {
            task.load(
                &batches[index],
                &shard(index),
                true,
                &mut random(&(self.seed, "load", epoch, index)),
            )
        };
        prefetched(first..batches.len(), load, |index, batch| {
            let mut state = slot.take().expect("each step puts the state back");
            let (windows, shard, mut uncounted) =
                (batches[index].len(), shard(index), Tally::default());
            let mut step = Step {
                random: random(&(self.seed, "step", epoch, index)),
                learning: true,
                tally: if shard.counted > 0 { &mut state.position.tally } else { &mut uncounted },
                shard,
                progress: (epoch * batches.len() + index) as f64
                    / (recipe.epochs * batches.len()) as f64,
            };
            if let Some(loss) = task.loss(&mut state.network, batch, &mut step)? {
                state
                    .optimiser
                    .accumulate(&state.network, &(step.term("loss", loss) * step.shard.weight()));
            }
            let position = &mut state.position;
            (position.batch, position.windows) = (index + 1, position.windows + windows);
            if position.batch % recipe.accumulate == 0 || position.batch == batches.len() {
                let rate = recipe.learning_rate_at(
                    epoch * updates + index / recipe.accumulate,
                    recipe.epochs * updates,
                );
                state.network = state.optimiser.update(
                    state.network,
                    recipe,
                    rate,
                    &|name| task.layers_above(name),
                    self.peers,
                )?;
                task.constrain(&mut state.network);
                state.position.seconds +=
                    std::mem::replace(&mut clock, Instant::now()).elapsed().as_secs_f64();
                if self.peers.gather(&[u8::from(saved.elapsed() >= interval)])[0] > 0 {
                    self.save(&mut state)?;
                    *saved = Instant::now();
                }
            }
            progress.advance(1);
            slot = Some(state);
            Ok(())
        })?;
        slot.ok_or_else(|| Error::failed("training stopped inside a step"))
    }

    /// The measures on some people, with `role` in front of their names. Masks and negatives are
    /// the same in every epoch.
    fn evaluate<T: Task>(
        &self,
        task: &T,
        network: &T::Network,
        windows: &[usize],
        role: &str,
    ) -> Result<BTreeMap<String, f64>> {
        let all = self.evaluation_batches(windows).into_iter().enumerate();
        let batches: Vec<(usize, Vec<usize>)> =
            all.skip(self.peers.rank()).step_by(self.peers.size()).collect();
        let (mut network, mut tally) = (network.valid(), Tally::default());
        let (stream, shard) = (
            |at: usize| random(&(self.seed, role, batches[at].0)),
            |at: usize| Shard::whole(batches[at].1.len()),
        );
        prefetched(
            0..batches.len(),
            |at| task.load(&batches[at].1, &shard(at), false, &mut stream(at)),
            |at, batch| {
                let mut step = Step {
                    random: stream(at),
                    learning: false,
                    tally: &mut tally,
                    shard: shard(at),
                    progress: 1.0,
                };
                if let Some(loss) = task.loss(&mut network, batch, &mut step)? {
                    step.term("loss", loss);
                }
                Ok(())
            },
        )?;
        let tally = self.pooled(tally)?;
        Ok(tally
            .measures()
            .into_iter()
            .map(|(name, value)| (format!("{role}_{name}"), value))
            .collect())
    }
}

fn entries(epoch: usize, measures: &BTreeMap<String, f64>) -> impl Iterator<Item = Measure> {
    measures.iter().filter(|(_, value)| value.is_finite()).map(move |(name, &value)| Measure {
        epoch,
        name: name.clone(),
        value,
    })
}
