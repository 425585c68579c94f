//! The targets of masked modelling: the frozen tokenizers' codes for each window.
//!
//! A window's codes are computed when a batch first has it, by the process whose share it is. Every
//! process then keeps them, in a temporary file.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use burn::tensor::Device;
use rayon::prelude::*;

use super::inference::why_unreadable;
use super::tokenizer::StoredTokenizer;
use crate::base::error::{Error, Result};
use crate::nn::peers::Shard;
use crate::recording::Window;
use crate::training::dataset::Dataset;
use crate::training::spool::{Spool, Ticket};

/// One task tokenizes at most so many windows.
const TASK_WINDOWS: usize = 16;

/// Those of one modality.
pub struct Codes<'a> {
    tokenizer: StoredTokenizer,
    data: &'a Dataset,
    device: &'a Device,
    /// Holds `u16`, which the largest codebook fits.
    spool: Spool,
    /// By window.
    tickets: Mutex<HashMap<usize, Ticket>>,
}

impl<'a> Codes<'a> {
    /// Fails unless the tokenizer can read the windows of `train`.
    pub fn new(
        tokenizer: StoredTokenizer,
        data: &'a Dataset,
        train: &[usize],
        device: &'a Device,
    ) -> Result<Self> {
        let codes =
            Self { tokenizer, data, device, spool: Spool::new()?, tickets: Mutex::default() };
        if let Some(&first) = train.iter().find(|&&window| codes.reads(window))
            && let Some(why) =
                why_unreadable(&data.source(first).layout, &codes.tokenizer.architecture)
        {
            return Err(Error::failed(format!("the tokenizer does not fit the input: {why}")));
        }
        Ok(codes)
    }

    fn reads(&self, window: usize) -> bool {
        self.data.has_any(window, &self.tokenizer.architecture.modalities)
    }

    fn tickets(&self) -> MutexGuard<'_, HashMap<usize, Ticket>> {
        self.tickets.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The codes of the shard's part of `batch`, end to end. `signals` are that part's. All
    /// processes of the shard must ask together.
    pub fn get(&self, batch: &[usize], signals: &[Window], shard: &Shard) -> Result<Vec<u32>> {
        // The windows of a batch have one shape.
        if !self.reads(batch[0]) {
            return Ok(Vec::new());
        }

        let is_new = |window: usize| !self.tickets().contains_key(&window);
        if batch.iter().any(|&window| is_new(window)) {
            let own = shard.own(batch).iter().copied().zip(signals).take(shard.counted);
            let (windows, signals): (Vec<_>, Vec<_>) = own.filter(|&(at, _)| is_new(at)).unzip();
            self.keep(&shard.all(&windows), &shard.all(&self.tokenize(&signals)))?;
        }

        let mut codes = Vec::new();
        for window in shard.own(batch) {
            let ticket = self.tickets()[window];
            codes.extend(self.spool.get::<u16>(ticket)?.into_iter().map(u32::from));
        }
        Ok(codes)
    }

    fn tokenize(&self, signals: &[&Window]) -> Vec<u16> {
        let StoredTokenizer { architecture, network, .. } = &self.tokenizer;
        let task = |signals: &[&Window]| {
            let only_read = |window: &&Window| {
                Window::from_fn(|own| window[own].clone().filter(|_| architecture.reads(own)))
            };
            let windows: Vec<Window> = signals.iter().map(only_read).collect();
            network.tokenize(&architecture.input(&windows, self.device))
        };
        signals.par_chunks(TASK_WINDOWS).flat_map_iter(task).map(|code| code as u16).collect()
    }

    /// Each of `windows` has equally many of `codes`.
    fn keep(&self, windows: &[usize], codes: &[u16]) -> Result<()> {
        for (&window, own) in windows.iter().zip(codes.chunks(codes.len() / windows.len())) {
            let ticket = self.spool.push(own)?;
            self.tickets().insert(window, ticket);
        }
        Ok(())
    }
}
