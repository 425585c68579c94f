//! Which samples go together in a batch. A batch holds samples of one shape.

use std::collections::BTreeMap;
use std::iter::repeat_n;

use rand::RngExt;
use rand::seq::SliceRandom;

use crate::base::hash::Random;

/// The runs that one place of the batches draws on at a time.
const OPEN_RUNS: usize = 4;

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

/// How many batches the windows of a run are spread over by [`shuffled_runs`].
pub fn reach(run_length: usize) -> usize {
    OPEN_RUNS * run_length
}

/// [`shuffled`] for samples that are read in runs of `run_length` neighbours.
///
/// Each place in a batch is a lane, which draws on a few runs at a time. So the samples of a batch
/// come from different runs, a run is used up within its [`reach`], and a process that takes the
/// same places of every batch reads runs that no other needs.
pub fn shuffled_runs(
    describe: &Describe,
    samples: &[usize],
    [size, together, run_length]: [usize; 3],
    random: &mut Random,
) -> Vec<Vec<usize>> {
    let mut by_shape = Vec::new();
    for subjects in groups(describe, samples).into_values() {
        // A bundle has as many runs of one subject as a batch takes samples of them.
        let mut bundles = Vec::new();
        for own in subjects.values() {
            // The runs begin elsewhere in each epoch.
            let (first, rest) = own.split_at(random.random_range(0..run_length).min(own.len()));
            let mut runs: Vec<&[usize]> = rest.chunks(run_length).collect();
            runs.shuffle(random);
            // The first run is short. Among the last, it leaves whole bundles whole.
            runs.extend(Some(first).filter(|first| !first.is_empty()));
            bundles.extend(runs.chunks(together).map(<[_]>::concat));
        }
        bundles.shuffle(random);

        let mut cliques: Vec<&[usize]> = Vec::new();
        for open in bundles.chunks_mut(OPEN_RUNS) {
            let start = cliques.len();
            for bundle in open {
                bundle.shuffle(random);
                cliques.extend(bundle.chunks(together));
            }
            cliques[start..].shuffle(random);
        }

        let order = dealt(&cliques, size.div_ceil(together));
        by_shape.push(order.chunks(size).map(<[usize]>::to_vec).collect::<Vec<_>>().into_iter());
    }

    // The shapes take turns at random, and each keeps its own order.
    let turns = by_shape.iter().enumerate().flat_map(|(shape, own)| repeat_n(shape, own.len()));
    let mut turns: Vec<usize> = turns.collect();
    turns.shuffle(random);
    turns.into_iter().filter_map(|shape| by_shape[shape].next()).collect()
}

/// Cuts a list into lanes of nearly equal length, and takes one item of each in turn.
fn dealt(cliques: &[&[usize]], lanes: usize) -> Vec<usize> {
    let length = cliques.len() / lanes;
    let longer = cliques.len() % lanes;
    let start = |lane: usize| lane * length + lane.min(longer);

    let place = |turn: usize| start(turn % lanes) + turn / lanes;
    (0..cliques.len()).flat_map(|turn| cliques[place(turn)]).copied().collect()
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

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;
    use crate::base::hash::random;
    use crate::testing::quick;

    /// Each subject has 200 samples, and there are so many shapes.
    fn epoch(count: usize, shapes: usize, sizes: [usize; 3], seed: u64) -> Vec<Vec<usize>> {
        let names: Vec<String> = (0..=count / 200).map(|subject| subject.to_string()).collect();
        let describe: Describe = Box::new(|at| ([at / 200 % shapes, 0], &names[at / 200]));
        shuffled_runs(&describe, &(0..count).collect::<Vec<_>>(), sizes, &mut random(&seed))
    }

    proptest! {
        #![proptest_config(quick())]

        #[test]
        fn an_epoch_of_runs_has_each_sample_once_in_batches_of_one_shape(
            count in 1usize..900,
            sizes in [1usize..40, 1usize..9, 2usize..20],
        ) {
            let batches = epoch(count, 2, sizes, 0);
            let mut all = batches.concat();
            all.sort_unstable();
            assert_eq!(all, (0..count).collect::<Vec<_>>());

            assert!(batches.iter().filter(|batch| batch.len() != sizes[0]).count() <= 2);
            for batch in &batches {
                assert!(batch.iter().all(|at| at / 200 % 2 == batch[0] / 200 % 2));
            }
        }
    }

    #[test]
    fn batches_mix_people_while_neighbours_stay_in_reach_and_with_one_process() {
        let batches = epoch(20_000, 1, [32, 1, 16], 0);
        assert_eq!(batches, epoch(20_000, 1, [32, 1, 16], 0));
        assert_ne!(batches, epoch(20_000, 1, [32, 1, 16], 1));

        // Of 100 people, 32 independent draws meet 27.5.
        let people =
            |batch: &Vec<usize>| batch.iter().map(|at| at / 200).collect::<BTreeSet<_>>().len();
        assert!(batches.iter().map(people).sum::<usize>() > 26 * batches.len());

        let mut places = vec![(0, 0); 20_000];
        for (index, batch) in batches.iter().enumerate() {
            for (row, &sample) in batch.iter().enumerate() {
                places[sample] = (index, row);
            }
        }
        let stay = |two: &&[(usize, usize)]| {
            two[0].0.abs_diff(two[1].0) < reach(16) && two[0].1 == two[1].1
        };
        assert!(places.windows(2).filter(stay).count() > 17_000);
    }
}
