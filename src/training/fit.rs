//! The training loop of every network.
//!
//! Several processes share out each batch and sum their gradients. Batches and random draws are
//! those of one process, so the number of processes changes a result only by rounding.
//!
//! Each random stream is keyed by the seed, its purpose and its place in the training, so a run
//! that goes on from a checkpoint draws what an unbroken one would.

use std::collections::BTreeMap;
use std::mem::take;
use std::ops::Range;
use std::time::{Duration, Instant};

use burn::module::Module;
use burn::tensor::{Device, Tensor};

use super::batches::{self, Describe};
use super::checkpoint::{Position, State};
use super::exchange::Exchange;
use super::read_ahead::{ReadAhead, Signals};
use super::recipe::Recipe;
pub use super::step::Measure;
use super::step::{Step, Tally};
use crate::base::error::{Result, Within};
use crate::base::hash::{Random, random};
use crate::base::matrix::bf16;
use crate::base::progress::{Progress, log};
use crate::lake::store::Store;
use crate::nn::kernels::bf16::Precision;
use crate::nn::layers::Init;
use crate::nn::peers::{Peers, Shard};
use crate::nn::weights::Weights;

const PREFETCHED_BATCHES: usize = 3;
/// Held-out people are evaluated this many windows of one subject at a time.
pub const EVALUATION_BATCH: usize = 32;

/// Values by the measure's name.
type Measures = BTreeMap<String, f64>;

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

    /// With `accumulate`, comes before the steps of each update, for a loss that compares samples
    /// across its batches. Each of `batches` is loaded only if it is asked for.
    fn begin_update<'s>(
        &self,
        _network: &Self::Network,
        _batches: impl Iterator<Item = Result<(Self::Batch, Shard<'s>)>>,
    ) -> Result<()> {
        Ok(())
    }

    /// Follows every update.
    fn constrain(&self, _network: &mut Self::Network) {}

    /// How many layers lie between a parameter and the output.
    fn layers_above(&self, _parameter: &str) -> i32 {
        0
    }
}

/// The training of one network. Its samples are numbers that only the [`Task`] can load.
pub struct Fit<'a> {
    pub label: String,
    pub recipe: Recipe,
    pub describe: Describe<'a>,
    /// If the samples are windows of a dataset.
    pub signals: Option<Signals<'a>>,
    pub train: Vec<usize>,
    pub validation: Vec<usize>,
    /// Measured once, after training, and never used for a choice.
    pub test: Vec<usize>,
    /// The pipeline's seed, and the fold.
    pub seed: (u64, usize),
    pub store: &'a Store,
    pub device: &'a Device,
    /// The path of the checkpoint in the store.
    pub checkpoint: String,
    pub peers: &'a dyn Peers,
}

/// What an epoch's steps report to, and when they last stored a checkpoint.
struct Monitor {
    progress: Progress,
    saved: Instant,
    save_every: Duration,
}

impl Fit<'_> {
    /// What gives the network its first weights.
    pub fn init(&self) -> Init {
        let random = random(&(self.seed, "init"));
        Init { precision: self.precision(), ..Init::new(random, self.device.clone().autodiff()) }
    }

    /// The recipe's, if this process can have it.
    fn precision(&self) -> Precision {
        let is_possible = bf16::is_native() && *self.device == Device::flex();
        if is_possible { self.recipe.precision } else { Precision::F32 }
    }

    /// Rank 0 warns for all.
    fn warn_of_lost_precision(&self) {
        let lost = self.peers.gather(&[u8::from(self.precision() != self.recipe.precision)]);
        let Some(rank) = lost.iter().position(|&lost| lost > 0) else { return };

        let who = if lost.len() > 1 { format!("rank {rank}") } else { "this process".to_owned() };
        let why = "`precision: bf16` needs `--device cpu` and a processor with AVX-512 BF16";
        log("warning", format!("{}: {why}; {who} trains in f32", self.label));
    }

    pub fn epoch_batches(&self, epoch: usize) -> Vec<Vec<usize>> {
        let Recipe {
            batch_size, windows_per_subject: together, read_together, max_batches, ..
        } = self.recipe;
        let order = &mut random(&(self.seed, "order", epoch));
        let Self { describe, train, .. } = self;
        if read_together == 1 {
            return self.limited(batches::shuffled(describe, train, batch_size, together, order));
        }

        // Batches at even steps would tear the runs apart.
        let sizes = [batch_size, together, read_together];
        let mut batches = batches::shuffled_runs(describe, train, sizes, order);
        if max_batches > 0 {
            batches.truncate(max_batches);
        }
        batches
    }

    fn evaluation_batches(&self, windows: &[usize]) -> Vec<Vec<usize>> {
        self.limited(batches::by_subject(&self.describe, windows, EVALUATION_BATCH))
    }

    /// At most `max_batches` of them, at even steps.
    fn limited(&self, batches: Vec<Vec<usize>>) -> Vec<Vec<usize>> {
        let limit = self.recipe.max_batches;
        if limit == 0 || batches.len() <= limit {
            return batches;
        }

        let stride = batches.len() / limit;
        batches.into_iter().step_by(stride).take(limit).collect()
    }

    /// Trains `network`, or goes on from its checkpoint. The weights carry the log as the fact
    /// `log`.
    pub fn run<T: Task>(&self, task: &T, network: T::Network) -> Result<Weights> {
        // On one of the pool's own threads, a kernel starts without waking anything.
        rayon::scope(|_| self.run_here(task, network))
    }

    fn run_here<T: Task>(&self, task: &T, network: T::Network) -> Result<Weights> {
        self.warn_of_lost_precision();
        let mut state = self.start(network)?;
        let epochs_left = self.recipe.epochs - state.position.epoch;
        let steps_left = epochs_left * self.epoch_batches(0).len() - state.position.batch;
        let mut monitor = Monitor {
            progress: Progress::new(&self.label, steps_left),
            saved: Instant::now(),
            save_every: checkpoint_interval(),
        };

        while state.position.epoch < self.recipe.epochs {
            state = self.train_epoch(task, state, &mut monitor)?;
            let measures = self.end_epoch(task, &mut state)?;

            let epoch = state.position.epoch;
            let loss = measures.get("loss").unwrap_or(&f64::NAN);
            monitor.progress.describe(format!("(epoch {epoch}: loss {loss:.3})"));

            if let Some(&loss) = measures.get("validation_loss")
                && self.recipe.patience > 0
                && loss.is_finite()
                && state.keep_if_best(loss) >= self.recipe.patience
            {
                break;
            }
        }
        self.finish(task, state)
    }

    /// The state of the checkpoint, or else the first; everyone takes that of rank 0.
    fn start<M: Module>(&self, network: M) -> Result<State<M>> {
        if self.peers.rank() > 0 {
            let mut state = State::from_bytes(&self.peers.broadcast(Vec::new()), network)?;
            // Rank 0 alone keeps what was measured so far, or pooling would count it many times.
            state.position.tally = Tally::default();
            return Ok(state);
        }

        let state = match self.store.get(&self.checkpoint)? {
            Some(bytes) => self.resume(&bytes, network)?,
            None => State::new(network),
        };
        if self.peers.size() > 1 {
            self.peers.broadcast(state.to_bytes()?);
        }
        Ok(state)
    }

    fn resume<M: Module>(&self, checkpoint: &[u8], network: M) -> Result<State<M>> {
        let place = format!("{}/{} (delete it to start over)", self.store, self.checkpoint);
        let state = State::from_bytes(checkpoint, network).within(place)?;

        let Position { epoch, batch, .. } = state.position;
        let label = &self.label;
        log("info", format!("{label}: resuming in epoch {}, after batch {batch}", epoch + 1));
        Ok(state)
    }

    /// Takes the steps that the current epoch has left.
    fn train_epoch<T: Task>(
        &self,
        task: &T,
        state: State<T::Network>,
        monitor: &mut Monitor,
    ) -> Result<State<T::Network>> {
        let recipe = &self.recipe;
        let epoch = state.position.epoch;
        let batches = self.epoch_batches(epoch);
        let updates = batches.len().div_ceil(recipe.accumulate);

        let shard = |index: usize| Shard::new(self.peers, batches[index].len());
        let load = |index: usize| {
            let mut random = random(&(self.seed, "load", epoch, index));
            task.load(&batches[index], &shard(index), true, &mut random)
        };

        let mut clock = Instant::now();
        let remaining = state.position.batch..batches.len();
        let own = batches.iter().enumerate().map(|(index, batch)| shard(index).own(batch));
        let ahead = self.read_ahead(own);
        fold_prefetched(remaining, ahead, load, state, |mut state, index, batch| {
            if recipe.accumulate > 1 && index % recipe.accumulate == 0 {
                let of_update = index..batches.len().min(index + recipe.accumulate);
                task.begin_update(&state.network, of_update.map(|at| Ok((load(at)?, shard(at)))))?;
            }

            // A process without a row of its own takes the step too, and measures nothing.
            let shard = shard(index);
            let mut uncounted = Tally::default();
            let tally = if shard.counted > 0 { &mut state.position.tally } else { &mut uncounted };
            let steps_done = epoch * batches.len() + index;
            let mut step = Step {
                random: random(&(self.seed, "step", epoch, index)),
                learning: true,
                tally,
                shard,
                progress: steps_done as f64 / (recipe.epochs * batches.len()) as f64,
            };

            let done = index + 1;
            let ends_update = done % recipe.accumulate == 0 || done == batches.len();
            let exchange = (ends_update && self.peers.size() > 1)
                .then(|| Exchange::begin(&state.network, self.peers));
            let loss = task.loss(&mut state.network, batch, &mut step)?;
            let own_part = loss.map(|loss| step.term("loss", loss) * step.shard.weight());
            if let Some(exchange) = exchange {
                state.optimiser.accumulate_all(&state.network, own_part.as_ref(), exchange);
            } else if let Some(own_part) = &own_part {
                state.optimiser.accumulate(&state.network, own_part);
            }

            state.position.batch = done;
            state.position.windows += batches[index].len();
            if ends_update {
                let update = epoch * updates + index / recipe.accumulate;
                let rate = recipe.learning_rate_at(update, recipe.epochs * updates);
                state = self.update(task, state, rate)?;

                state.position.seconds += clock.elapsed().as_secs_f64();
                clock = Instant::now();
                // Only here, since a checkpoint holds no gradients.
                self.save_if_due(&mut state, monitor)?;
            }
            monitor.progress.advance(1);
            Ok(state)
        })
    }

    fn update<T: Task>(
        &self,
        task: &T,
        mut state: State<T::Network>,
        rate: f64,
    ) -> Result<State<T::Network>> {
        let layers_above = |name: &str| task.layers_above(name);
        state.network =
            state.optimiser.update(state.network, &self.recipe, rate, &layers_above, self.peers)?;
        task.constrain(&mut state.network);
        Ok(state)
    }

    fn save_if_due<M: Module>(&self, state: &mut State<M>, monitor: &mut Monitor) -> Result<()> {
        // Everyone has to take part, so the clock of rank 0 decides.
        let due = monitor.saved.elapsed() >= monitor.save_every;
        if self.peers.gather(&[u8::from(due)])[0] == 0 {
            return Ok(());
        }

        let pooled = self.pooled(take(&mut state.position.tally))?;
        if self.peers.rank() == 0 {
            state.position.tally = pooled;
            self.store.put(&self.checkpoint, state.to_bytes()?)?;
        }
        monitor.saved = Instant::now();
        Ok(())
    }

    /// Validates, logs the epoch's measures, and moves to the start of the next.
    fn end_epoch<T: Task>(&self, task: &T, state: &mut State<T::Network>) -> Result<Measures> {
        let position = &mut state.position;
        let mut measures = self.pooled(take(&mut position.tally))?.measures();
        let speed = take(&mut position.windows) as f64 / take(&mut position.seconds);
        measures.insert("windows_per_second".to_owned(), speed);
        measures.extend(self.evaluate(task, &state.network, &self.validation, "validation")?);

        position.epoch += 1;
        position.batch = 0;
        position.log.extend(log_entries(position.epoch, &measures));
        Ok(measures)
    }

    /// The weights of the best epoch, or else of the last, measured on the test people.
    fn finish<T: Task>(&self, task: &T, state: State<T::Network>) -> Result<Weights> {
        let State { network, mut position, best, .. } = state;
        let network = best.load_shared("", network);
        let kept = position.best.map_or(position.epoch, |(epoch, _)| epoch);

        let mut measures = self.evaluate(task, &network, &self.test, "test")?;
        measures.insert("kept".to_owned(), 1.0);
        position.log.extend(log_entries(kept, &measures));
        Ok(Weights::of(&network).with("log", &position.log))
    }

    /// The measures on some people, with `role` in front of their names. Masks and negatives are
    /// the same in every epoch.
    fn evaluate<T: Task>(
        &self,
        task: &T,
        network: &T::Network,
        windows: &[usize],
        role: &str,
    ) -> Result<Measures> {
        // Here the processes take whole batches in turn.
        let batches = self.evaluation_batches(windows);
        let own: Vec<usize> =
            (self.peers.rank()..batches.len()).step_by(self.peers.size()).collect();

        let stream = |at: usize| random(&(self.seed, role, own[at]));
        let shard = |at: usize| Shard::whole(batches[own[at]].len());
        let load = |at: usize| task.load(&batches[own[at]], &shard(at), false, &mut stream(at));

        let mut network = network.valid();
        let ahead = self.read_ahead(own.iter().map(|&index| &batches[index][..]));
        let tally = fold_prefetched(
            0..own.len(),
            ahead,
            load,
            Tally::default(),
            |mut tally, at, batch| {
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
                Ok(tally)
            },
        )?;

        let measures = self.pooled(tally)?.measures();
        Ok(measures.into_iter().map(|(name, value)| (format!("{role}_{name}"), value)).collect())
    }

    /// For this process's samples of each batch.
    fn read_ahead<'b>(&'b self, own: impl Iterator<Item = &'b [usize]>) -> Option<ReadAhead<'b>> {
        Some(ReadAhead::new(
            self.signals?,
            own.collect(),
            batches::reach(self.recipe.read_together),
        ))
    }

    /// Everyone's tallies as one.
    fn pooled(&self, own: Tally) -> Result<Tally> {
        if self.peers.size() == 1 {
            return Ok(own);
        }
        Ok(self.peers.exchange(&own)?.into_iter().fold(Tally::default(), Tally::merge))
    }
}

fn checkpoint_interval() -> Duration {
    let setting = std::env::var("NEUROLAKE_CHECKPOINT_SECONDS").ok();
    let seconds = setting.and_then(|seconds| seconds.parse().ok()).unwrap_or(60.0);
    Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
}

/// Passes `state` through `step` with each result of `load` in order, while later ones are being
/// loaded.
fn fold_prefetched<B: Send, S>(
    indices: Range<usize>,
    mut read_ahead: Option<ReadAhead>,
    load: impl Fn(usize) -> Result<B> + Sync,
    mut state: S,
    mut step: impl FnMut(S, usize, B) -> Result<S>,
) -> Result<S> {
    std::thread::scope(|scope| {
        let (sender, receiver) = std::sync::mpsc::sync_channel(PREFETCHED_BATCHES);
        let ahead = indices.clone().map(|index| {
            if let Some(read_ahead) = &mut read_ahead {
                read_ahead.advance(index)?;
            }
            load(index)
        });
        scope.spawn(move || {
            for batch in ahead {
                // The receiver is gone once a step has failed.
                if sender.send(batch).is_err() {
                    break;
                }
            }
        });

        for (index, batch) in indices.zip(receiver) {
            state = step(state, index, batch?)?;
        }
        Ok(state)
    })
}

/// Only finite values, since the log is stored as JSON.
fn log_entries(epoch: usize, measures: &Measures) -> impl Iterator<Item = Measure> {
    let finite = measures.iter().filter(|(_, value)| value.is_finite());
    finite.map(move |(name, &value)| Measure { epoch, name: name.clone(), value })
}
