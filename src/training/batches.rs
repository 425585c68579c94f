//! Which samples go together in a batch. A batch holds samples of one shape.

use std::collections::BTreeMap;

use rand::seq::SliceRandom;

use crate::base::hash::Random;

/// Gives a sample's shape, as any numbers that tell shapes apart, and its subject.
pub type Describe<'a> = Box<dyn Fn(usize) -> ([usize; 2], &'a str) + Sync + 'a>;

/// The samples of each shape, by subject. Both are sorted, so that a seed fixes the batches.
fn groups<'a>(
    describe: &Describe<'a>,
    samples: &[usize],
) -> BTreeMap<[usize; 2], BTreeMap<&'a str, Vec<usize>>> {
    let mut groups: BTreeMap<_, BTreeMap<_, Vec<_>>> = BTreeMap::new();
    for &sample in samples {
        let (shape, subject) = describe(sample);
        groups.entry(shape).or_default().entry(subject).or_default().push(sample);
    }
    groups
}

/// One epoch, shuffled over all people. A subject's samples come `together` at a time.
pub fn shuffled(
    describe: &Describe,
    samples: &[usize],
    size: usize,
    together: usize,
    random: &mut Random,
) -> Vec<Vec<usize>> {
    let mut batches = Vec::new();
    for mut subjects in groups(describe, samples).into_values() {
        for own in subjects.values_mut() {
            own.shuffle(random);
        }

        let mut runs: Vec<&[usize]> =
            subjects.values().flat_map(|own| own.chunks(together)).collect();
        runs.shuffle(random);
        batches.extend(runs.concat().chunks(size).map(<[usize]>::to_vec));
    }

    batches.shuffle(random);
    batches
}

/// Every sample once, in order, with one subject in each batch.
pub fn by_subject(describe: &Describe, samples: &[usize], size: usize) -> Vec<Vec<usize>> {
    let mut batches = Vec::new();
    for subjects in groups(describe, samples).values() {
        for own in subjects.values() {
            batches.extend(own.chunks(size).map(<[usize]>::to_vec));
        }
    }
    batches
}
