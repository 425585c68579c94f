//! Pairing by person: a window that lacks a modality borrows it from another window of its subject.

use std::collections::HashMap;

/// The modalities that pair up: EEG, sound and words.
pub const PARTS: usize = 3;

pub struct Partners<'a> {
    /// Each window's subject, and the parts that it has.
    windows: Vec<(&'a str, [bool; PARTS])>,
    pools: HashMap<&'a str, [Vec<usize>; PARTS]>,
}

impl<'a> Partners<'a> {
    pub fn new(windows: Vec<(&'a str, [bool; PARTS])>) -> Self {
        let mut pools = HashMap::<&str, [Vec<usize>; PARTS]>::new();
        for (at, (subject, has)) in windows.iter().enumerate() {
            pools
                .entry(subject)
                .or_default()
                .iter_mut()
                .zip(has)
                .filter(|(_, has)| **has)
                .for_each(|(pool, _)| pool.push(at));
        }
        Self { windows, pools }
    }

    /// The windows that have any part.
    pub fn usable(&self) -> impl Iterator<Item = usize> {
        (0..self.windows.len()).filter(|&at| self.windows[at].1.contains(&true))
    }

    pub fn subject(&self, window: usize) -> &'a str {
        self.windows[window].0
    }

    /// The window that gives each part; `None` where the subject has none. `draw` picks among the candidates,
    /// and words come from the window that gave the sound.
    pub fn complete(&self, window: usize, draw: usize) -> [Option<usize>; PARTS] {
        let (pools, mut chosen) = (&self.pools[self.subject(window)], [None; PARTS]);
        for (part, pool) in pools.iter().enumerate().filter(|(_, pool)| !pool.is_empty()) {
            let at_hand = [window]
                .into_iter()
                .chain(chosen.into_iter().flatten())
                .find(|&at| self.windows[at].1[part]);
            chosen[part] = Some(at_hand.unwrap_or(pool[draw % pool.len()]));
        }
        chosen
    }

    /// The parts of a completed window as bits, and whether its own EEG and sound are of one moment.
    pub fn shape(&self, window: usize) -> [usize; 2] {
        let parts = self.pools[self.subject(window)]
            .iter()
            .enumerate()
            .map(|(part, pool)| usize::from(!pool.is_empty()) << part);
        [parts.sum(), usize::from(self.windows[window].1[..2] == [true; 2])]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_come_from_the_same_subject_and_words_stay_with_their_sound() {
        let (eeg, speech) = ([true, false, false], [false, true, true]);
        let partners = Partners::new(vec![
            ("a", eeg),
            ("b", speech),
            ("a", speech),
            ("a", speech),
            ("c", [true; 3]),
            ("c", [true; 3]),
            ("c", [false; 3]),
        ]);
        assert_eq!(
            [0, 1, 2].map(|draw| partners.complete(0, draw)),
            [2, 3, 2].map(|other| [Some(0), Some(other), Some(other)])
        );
        assert_eq!(
            [1, 3, 5].map(|window| partners.complete(window, 0)),
            [[None, Some(1), Some(1)], [Some(0), Some(3), Some(3)], [Some(5); 3]]
        );
        assert_eq!(
            ([0, 1, 4].map(|window| partners.shape(window)), partners.usable().collect()),
            ([[7, 0], [6, 0], [7, 1]], vec![0, 1, 2, 3, 4, 5])
        );
    }
}
