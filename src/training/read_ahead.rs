//! Asking for windows before the batches that need them are loaded.
//!
//! A window's request also takes those of its neighbours that the next batches will need, and each
//! is held until its own batch has been loaded. So the windows in memory are at most those of a
//! fixed number of batches, however large the cohort. Only speed depends on any of this.

use std::collections::HashSet;
use std::ops::Range;

use super::dataset::Dataset;
use crate::base::error::Result;
use crate::recording::Modality;

/// So many windows are asked for ahead of the batch that is being loaded, and at least two batches.
const WINDOWS_AHEAD: usize = 256;

/// The windows that a training's samples stand for.
#[derive(Clone, Copy)]
pub struct Signals<'a> {
    pub data: &'a Dataset,
    pub modalities: &'a [Modality],
}

/// Follows one process through a list of batches. No window may be in two of them.
pub struct ReadAhead<'a> {
    signals: Signals<'a>,
    batches: Vec<&'a [usize]>,
    /// How many batches are asked for ahead, and how many more are searched for neighbours.
    ahead: usize,
    reach: usize,
    /// The batches before this one have been asked for.
    asked: usize,
    /// The batches whose windows are either in `waiting` or held by the dataset.
    known: Range<usize>,
    /// The windows that have not been asked for.
    waiting: HashSet<usize>,
}

impl<'a> ReadAhead<'a> {
    /// Neighbours are read together if they are at most `reach` batches apart.
    pub fn new(signals: Signals<'a>, batches: Vec<&'a [usize]>, reach: usize) -> Self {
        let size = batches.iter().map(|batch| batch.len()).max().unwrap_or(0);
        let ahead = (WINDOWS_AHEAD / size.max(1)).max(2);
        Self { signals, batches, ahead, reach, asked: 0, known: 0..0, waiting: HashSet::new() }
    }

    /// Comes before the batch `index` is loaded, and lets go of all earlier ones.
    pub fn advance(&mut self, index: usize) -> Result<()> {
        let Signals { data, modalities } = self.signals;
        self.release(index);

        let end = self.batches.len().min(index + self.ahead);
        let horizon = self.batches.len().min(end + self.reach);
        for batch in &self.batches[self.known.end.min(horizon)..horizon] {
            self.waiting.extend(*batch);
        }
        self.known.end = horizon;

        let mut windows = Vec::new();
        for batch in &self.batches[self.asked.max(index).min(end)..end] {
            for &window in *batch {
                windows.extend(take_run(&mut self.waiting, window, &data.source(window).windows));
            }
        }
        self.asked = end;
        data.hold(&windows, modalities)
    }

    fn release(&mut self, before: usize) {
        for batch in &self.batches[self.known.start..before] {
            self.signals.data.release(batch);
        }
        self.known = before..self.known.end.max(before);
    }
}

impl Drop for ReadAhead<'_> {
    fn drop(&mut self) {
        self.release(self.known.end);
    }
}

/// Takes out of `waiting` the unbroken run of windows around `window`, inside its `recording`.
fn take_run(waiting: &mut HashSet<usize>, window: usize, recording: &Range<usize>) -> Range<usize> {
    if !waiting.remove(&window) {
        return window..window;
    }

    let before = (recording.start..window).rev().take_while(|other| waiting.remove(other)).count();
    let after = (window + 1..recording.end).take_while(|other| waiting.remove(other)).count();
    window - before..window + 1 + after
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_ends_at_a_gap_or_with_its_recording_and_is_taken_once() {
        let mut waiting = HashSet::from([2, 4, 5, 6, 7, 8]);
        assert_eq!(take_run(&mut waiting, 5, &(0..8)), 4..8);
        assert!(take_run(&mut waiting, 6, &(0..8)).is_empty());
        assert_eq!(waiting, HashSet::from([2, 8]));
    }
}
