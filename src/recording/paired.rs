//! One value for the EEG and one for the eye data. Whatever goes through both takes the EEG first.

use std::ops::{Index, IndexMut};

use super::Modality;

/// It is indexed by the modalities of [`Modality::PAIR`]; any other index is a bug, and panics.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Paired<T> {
    pub eeg: T,
    pub eye: T,
}

impl<T> Paired<T> {
    pub fn from_fn(mut make: impl FnMut(Modality) -> T) -> Self {
        Self { eeg: make(Modality::Eeg), eye: make(Modality::Eye) }
    }

    pub fn map<U>(self, mut convert: impl FnMut(T) -> U) -> Paired<U> {
        Paired { eeg: convert(self.eeg), eye: convert(self.eye) }
    }

    pub fn as_ref(&self) -> Paired<&T> {
        Paired { eeg: &self.eeg, eye: &self.eye }
    }

    pub fn iter(&self) -> std::array::IntoIter<&T, 2> {
        self.as_ref().into_array().into_iter()
    }

    pub fn into_array(self) -> [T; 2] {
        [self.eeg, self.eye]
    }
}

impl<T> Index<Modality> for Paired<T> {
    type Output = T;

    fn index(&self, modality: Modality) -> &T {
        match modality {
            Modality::Eeg => &self.eeg,
            Modality::Eye => &self.eye,
            other => panic!("a pair has no {} data", other.name()),
        }
    }
}

impl<T> IndexMut<Modality> for Paired<T> {
    fn index_mut(&mut self, modality: Modality) -> &mut T {
        match modality {
            Modality::Eeg => &mut self.eeg,
            Modality::Eye => &mut self.eye,
            other => panic!("a pair has no {} data", other.name()),
        }
    }
}

impl<'a, T> IntoIterator for &'a Paired<T> {
    type Item = &'a T;
    type IntoIter = std::array::IntoIter<&'a T, 2>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}
