//! Pairing by person: a window that lacks a modality borrows it from another window of its subject.
//! Nothing is ever borrowed from another subject, nor, where labels are per visit, from another visit.

use std::collections::HashMap;

use crate::engine::truths::Truths;
use crate::recording::Modality;

/// A modality that pairs up.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Part {
    Eeg,
    Sound,
    Words,
}

impl Part {
    pub const ALL: [Self; 3] = [Self::Eeg, Self::Sound, Self::Words];

    pub fn modality(self) -> Modality {
        match self {
            Self::Eeg => Modality::Eeg,
            Self::Sound => Modality::Audio,
            Self::Words => Modality::Transcript,
        }
    }

    fn bit(self) -> usize {
        1 << self as usize
    }
}

/// A set of parts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Parts(usize);

impl Parts {
    pub const NONE: Self = Self(0);

    /// The parts that pass `test`, which is called once for each, in the order of [`Part::ALL`].
    pub fn those(mut test: impl FnMut(Part) -> bool) -> Self {
        Part::ALL.into_iter().filter(|&part| test(part)).fold(Self::NONE, Self::with)
    }

    pub fn with(self, part: Part) -> Self {
        Self(self.0 | part.bit())
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub fn contains(self, part: Part) -> bool {
        self.0 & part.bit() != 0
    }

    pub fn is_empty(self) -> bool {
        self == Self::NONE
    }

    pub fn count(self) -> u32 {
        self.0.count_ones()
    }

    /// Every subset, from the empty one to the set itself.
    pub fn subsets(self) -> impl Iterator<Item = Self> {
        (0..=self.0).map(Self).filter(move |subset| subset.without(self).is_empty())
    }
}

/// The window that gives each part of a completed window; `None` where the subject has none.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sources {
    pub eeg: Option<usize>,
    pub sound: Option<usize>,
    pub words: Option<usize>,
}

/// Who can lend what to whom, among some windows.
pub struct Partners<'a> {
    /// Each window's subject, and the parts that it has.
    windows: Vec<(&'a str, Parts)>,
    /// Each window's session, where labels are per visit.
    visits: Vec<Option<&'a str>>,
    /// A lender's windows that have a part. No list is empty.
    pools: HashMap<(Lender<'a>, Part), Vec<usize>>,
}

/// A subject, and perhaps one of their visits.
type Lender<'a> = (&'a str, Option<&'a str>);

impl<'a> Partners<'a> {
    pub fn new(windows: Vec<(&'a str, Parts)>) -> Self {
        let visits = vec![None; windows.len()];
        Self::pooled(windows, visits)
    }

    /// Where labels are per visit, keeps the lending within each. `session` gives a window's.
    pub fn within_visits(
        self,
        truths: &Truths,
        session: impl Fn(usize) -> Option<&'a str>,
    ) -> Self {
        if !truths.per_visit {
            return self;
        }
        let visits = (0..self.windows.len()).map(session).collect();
        Self::pooled(self.windows, visits)
    }

    fn pooled(windows: Vec<(&'a str, Parts)>, visits: Vec<Option<&'a str>>) -> Self {
        let mut pools = HashMap::<_, Vec<usize>>::new();
        for (window, &(subject, parts)) in windows.iter().enumerate() {
            for part in Part::ALL {
                if parts.contains(part) {
                    pools.entry(((subject, visits[window]), part)).or_default().push(window);
                }
            }
        }
        Self { windows, visits, pools }
    }

    fn lender(&self, window: usize) -> Lender<'a> {
        (self.subject(window), self.visits[window])
    }

    /// The windows that have any part.
    pub fn usable(&self) -> impl Iterator<Item = usize> {
        (0..self.windows.len()).filter(|&window| !self.own(window).is_empty())
    }

    pub fn subject(&self, window: usize) -> &'a str {
        self.windows[window].0
    }

    fn own(&self, window: usize) -> Parts {
        self.windows[window].1
    }

    /// Finds a window for each part. `draw` picks among the candidates, but a window that is
    /// already in use comes first, so that words stay with their sound.
    pub fn complete(&self, window: usize, draw: usize) -> Sources {
        let source = |part: Part, in_use: &[Option<usize>]| {
            let pool = self.pools.get(&(self.lender(window), part))?;
            let at_hand = in_use.iter().flatten().find(|&&other| self.own(other).contains(part));
            Some(at_hand.copied().unwrap_or(pool[draw % pool.len()]))
        };

        let eeg = source(Part::Eeg, &[Some(window)]);
        let sound = source(Part::Sound, &[Some(window), eeg]);
        let words = source(Part::Words, &[Some(window), eeg, sound]);
        Sources { eeg, sound, words }
    }

    /// The parts that a window has once it is completed.
    pub fn present(&self, window: usize) -> Parts {
        let lender = self.lender(window);
        Parts::those(|part| self.pools.contains_key(&(lender, part)))
    }

    /// Whether the window has EEG and sound of its own, and so of one moment.
    pub fn together(&self, window: usize) -> bool {
        self.own(window).contains(Part::Eeg) && self.own(window).contains(Part::Sound)
    }

    /// What the windows of one batch must share. The order of batches follows from these numbers,
    /// so other numbers would train other weights from the same seed.
    pub fn shape(&self, window: usize) -> [usize; 2] {
        [self.present(window).0, usize::from(self.together(window))]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_come_from_the_same_subject_and_words_stay_with_their_sound() {
        let eeg = Parts::NONE.with(Part::Eeg);
        let speech = Parts::NONE.with(Part::Sound).with(Part::Words);
        let all = speech.with(Part::Eeg);
        let partners = Partners::new(vec![
            ("a", eeg),
            ("b", speech),
            ("a", speech),
            ("a", speech),
            ("c", all),
            ("c", all),
            ("c", Parts::NONE),
        ]);
        let sources = |eeg, speech| Sources { eeg, sound: Some(speech), words: Some(speech) };

        assert_eq!(
            [0, 1, 2].map(|draw| partners.complete(0, draw)),
            [2, 3, 2].map(|other| sources(Some(0), other))
        );
        assert_eq!(
            [1, 3, 5].map(|window| partners.complete(window, 0)),
            [sources(None, 1), sources(Some(0), 3), sources(Some(5), 5)]
        );
        assert_eq!([0, 1, 4].map(|window| partners.shape(window)), [[7, 0], [6, 0], [7, 1]]);
        assert_eq!(partners.usable().collect::<Vec<_>>(), [0, 1, 2, 3, 4, 5]);
    }

    #[test]
    fn subsets_have_only_the_sets_own_parts() {
        let eeg = Parts::NONE.with(Part::Eeg);
        let words = Parts::NONE.with(Part::Words);
        let both = eeg.with(Part::Words);
        assert_eq!(both.subsets().collect::<Vec<_>>(), [Parts::NONE, eeg, words, both]);
    }
}
