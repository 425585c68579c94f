//! Which windows go together in a batch. A batch holds windows of one shape.

use std::collections::BTreeMap;

use rand::seq::SliceRandom;

use super::dataset::Dataset;
use crate::hash::Random;
use crate::recording::Modality;

/// The windows of each shape, by subject.
fn groups<'a>(
    data: &'a Dataset,
    windows: &[usize],
    modalities: &[Modality],
) -> BTreeMap<[usize; 2], BTreeMap<&'a str, Vec<usize>>> {
    let mut groups: BTreeMap<_, BTreeMap<_, Vec<_>>> = BTreeMap::new();
    for &window in windows {
        groups.entry(data.shape(window, modalities)).or_default().entry(data.subject(window)).or_default().push(window);
    }
    groups
}

/// One epoch, shuffled over all people. A subject's windows come `together` at a time.
pub fn shuffled(
    data: &Dataset,
    windows: &[usize],
    modalities: &[Modality],
    size: usize,
    together: usize,
    random: &mut Random,
) -> Vec<Vec<usize>> {
    let mut batches = Vec::new();
    for mut subjects in groups(data, windows, modalities).into_values() {
        subjects.values_mut().for_each(|own| own.shuffle(random));
        let mut runs: Vec<&[usize]> = subjects.values().flat_map(|own| own.chunks(together)).collect();
        runs.shuffle(random);
        batches.extend(runs.concat().chunks(size).map(<[usize]>::to_vec));
    }
    batches.shuffle(random);
    batches
}

/// Every window once, in order, with one subject in each batch.
pub fn by_subject(data: &Dataset, windows: &[usize], modalities: &[Modality], size: usize) -> Vec<Vec<usize>> {
    let subjects = groups(data, windows, modalities).into_values().flat_map(BTreeMap::into_values);
    subjects.flat_map(|own| own.chunks(size).map(<[usize]>::to_vec).collect::<Vec<_>>()).collect()
}
