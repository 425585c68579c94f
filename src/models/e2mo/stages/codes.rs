//! The targets of masked modelling: the frozen tokenizers' codes for each window.
//!
//! They are computed before the first step, by all processes together, and each keeps them all in
//! a temporary file.

use std::collections::HashMap;

use rayon::prelude::*;

use super::inference::why_unreadable;
use super::tokenizer::StoredTokenizer;
use crate::base::error::{Error, Result};
use crate::base::progress::Progress;
use crate::engine::stage::Context;
use crate::nn::peers::Shard;
use crate::recording::{Modality, Paired};
use crate::training::batches;
use crate::training::dataset::Dataset;
use crate::training::read_ahead::{ReadAhead, Signals};
use crate::training::spool::{Spool, Ticket};

const BATCH_WINDOWS: usize = 16;
/// The processes exchange their codes after each thread has had this many batches.
const BATCHES_PER_THREAD: usize = 4;

pub struct Codes {
    /// Holds `u16`, which the largest codebook fits.
    spool: Spool,
    /// By window.
    tickets: Paired<HashMap<usize, Ticket>>,
}

impl Codes {
    pub fn new() -> Result<Self> {
        Ok(Self { spool: Spool::new()?, tickets: Paired::default() })
    }

    /// Tokenizes those of `windows` that have the tokenizer's modality.
    pub fn add(
        &mut self,
        label: &str,
        tokenizer: &StoredTokenizer,
        data: &Dataset,
        windows: &[usize],
        context: &Context,
    ) -> Result<()> {
        let StoredTokenizer { architecture, network, .. } = tokenizer;
        let modalities = &architecture.modalities;
        let windows: Vec<usize> =
            windows.iter().copied().filter(|&window| data.has_any(window, modalities)).collect();
        if let Some(&first) = windows.first()
            && let Some(why) = why_unreadable(&data.source(first).layout, architecture)
        {
            return Err(Error::failed(format!("the tokenizer does not fit the input: {why}")));
        }

        let device = &context.tables.device;
        let tokenize = |batch: &Vec<usize>| -> Result<Vec<u16>> {
            let input = architecture.input(&data.read(batch, modalities)?, device);
            Ok(network.tokenize(&input).into_iter().map(|code| code as u16).collect())
        };

        let progress = Progress::new(label, windows.len());
        // Ranks may have unlike numbers of threads, and must take the same turns.
        let threads: usize = context.peers.gather(&[rayon::current_num_threads()]).iter().sum();
        let batches = batches::by_subject(&data.describe(modalities), &windows, BATCH_WINDOWS);
        let turns = || batches.chunks(BATCHES_PER_THREAD * threads);
        let shard = |turn: &[Vec<usize>]| Shard::new(context.peers, turn.len());

        let own: Vec<Vec<usize>> = turns().map(|turn| shard(turn).own(turn).concat()).collect();
        let own = own.iter().map(Vec::as_slice).collect();
        let mut ahead = ReadAhead::new(Signals { data, modalities }, own, 0);
        for (index, turn) in turns().enumerate() {
            ahead.advance(index)?;
            let shard = shard(turn);
            let own = shard.own(turn).par_iter().map(tokenize).collect::<Result<Vec<_>>>()?;
            let own_lengths: Vec<usize> = own.iter().map(Vec::len).collect();
            let lengths = shard.all(&own_lengths);
            let codes = shard.all(&own.concat());

            let mut start = 0;
            for (batch, length) in turn.iter().zip(lengths) {
                self.store(modalities[0], batch, &codes[start..start + length])?;
                start += length;
                progress.advance(batch.len());
            }
        }
        Ok(())
    }

    /// Each of `windows` has equally many of `codes`.
    fn store(&mut self, modality: Modality, windows: &[usize], codes: &[u16]) -> Result<()> {
        for (&window, own) in windows.iter().zip(codes.chunks(codes.len() / windows.len())) {
            let ticket = self.spool.push(own)?;
            self.tickets[modality].insert(window, ticket);
        }
        Ok(())
    }

    pub fn has(&self, modality: Modality, window: usize) -> bool {
        self.tickets[modality].contains_key(&window)
    }

    /// The codes of those of `windows` that have any, end to end.
    pub fn get(&self, modality: Modality, windows: &[usize]) -> Result<Vec<u32>> {
        let mut codes = Vec::new();
        for ticket in windows.iter().filter_map(|window| self.tickets[modality].get(window)) {
            codes.extend(self.spool.get::<u16>(*ticket)?.into_iter().map(u32::from));
        }
        Ok(codes)
    }
}
