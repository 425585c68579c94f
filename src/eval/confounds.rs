//! How well a label follows from facts about people, and whether chance would do as well.
//!
//! A number is tested by its own order, up or down, and strata by Pearson's χ². How well strata
//! predict is measured by naive Bayes, in folds that are dealt here: the study's own may follow the
//! very fact in question. Nobody is scored with counts from their own fold, so a fact that only tells
//! people apart, like an id, predicts nothing.

use rand::seq::SliceRandom;
use rayon::prelude::*;

use super::chance::{PERMUTATIONS, centred_ranks, share_reaching};
use super::metrics::{self, Scored};
use crate::base::hash::random;

const FOLDS: usize = 5;

/// What is known of each person.
pub struct Fact<'a> {
    pub strata: &'a Strata,
    /// What the strata were cut from, if anything. NaN is unknown.
    pub numbers: Option<&'a [f64]>,
}

/// Each person's stratum, numbered from 0.
pub type Strata = Vec<usize>;

/// How many people of each class there are in each stratum, and in all. Negatives come first.
#[derive(Clone)]
struct Counts {
    by_stratum: Vec<[f64; 2]>,
    total: [f64; 2],
}

impl Counts {
    fn new(strata: usize) -> Self {
        Self { by_stratum: vec![[0.0; 2]; strata], total: [0.0; 2] }
    }

    fn add(&mut self, stratum: usize, label: bool) {
        self.by_stratum[stratum][usize::from(label)] += 1.0;
        self.total[usize::from(label)] += 1.0;
    }

    /// Pearson's χ² as a standard normal value, by Wilson and Hilferty's cube root.
    fn association(&self) -> f64 {
        let share = self.total[1] / (self.total[0] + self.total[1]);
        let mut chi_squared = 0.0;
        let mut freedom = -1.0;
        for [negatives, positives] in self.by_stratum.iter().filter(|own| **own != [0.0; 2]) {
            let expected = share * (negatives + positives);
            chi_squared += (positives - expected).powi(2) / (expected * (1.0 - share));
            freedom += 1.0;
        }

        let variance: f64 = 2.0 / (9.0 * freedom);
        (f64::cbrt(chi_squared / freedom) - 1.0 + variance) / variance.sqrt()
    }

    /// ln(P(stratum | positive) / P(stratum | negative)), without the people in `left_out`.
    fn log_ratio(&self, stratum: usize, left_out: &Self) -> f64 {
        let without = |all: [f64; 2], out: [f64; 2]| [all[0] - out[0], all[1] - out[1]];
        let own = without(self.by_stratum[stratum], left_out.by_stratum[stratum]);
        let total = without(self.total, left_out.total);

        // Two more people, divided as the classes are, leave a stratum that training has not seen
        // at zero.
        let prior = 2.0 / (total[0] + total[1]).max(1.0);
        let share = |class: usize| own[class] / total[class].max(1.0) + prior;
        (share(1) / share(0)).ln()
    }
}

/// One class against the rest.
struct Contrast {
    labels: Vec<bool>,
    folds: Vec<usize>,
}

impl Contrast {
    /// Deals each side's people into folds, in this `order`.
    fn new(classes: &[usize], class: usize, order: &[usize]) -> Self {
        let labels: Vec<bool> = classes.iter().map(|&own| own == class).collect();
        let mut folds = vec![0; labels.len()];
        let mut dealt = [0; 2];
        for &person in order {
            let side = &mut dealt[usize::from(labels[person])];
            folds[person] = *side % FOLDS;
            *side += 1;
        }
        Self { labels, folds }
    }

    fn pairs(&self) -> f64 {
        let positives = self.labels.iter().filter(|&&label| label).count();
        positives as f64 * (self.labels.len() - positives) as f64
    }

    /// Each person's log-likelihood ratio for their stratum, from the counts among the people
    /// outside their fold.
    fn evidence(&self, strata: &Strata) -> Vec<f64> {
        let mut everyone = Counts::new(strata.iter().max().map_or(0, |last| last + 1));
        let mut by_fold = vec![everyone.clone(); FOLDS];
        for ((&label, &stratum), &fold) in self.labels.iter().zip(strata).zip(&self.folds) {
            everyone.add(stratum, label);
            by_fold[fold].add(stratum, label);
        }

        let of_person =
            |(&stratum, &fold): (&usize, &usize)| everyone.log_ratio(stratum, &by_fold[fold]);
        strata.iter().zip(&self.folds).map(of_person).collect()
    }

    fn auroc(&self, test: &Test) -> f64 {
        match test {
            Test::Table(strata) => self.auroc(&Test::Bayes(vec![strata])),
            Test::Bayes(facts) => {
                let evidence: Vec<Vec<f64>> = facts.iter().map(|own| self.evidence(own)).collect();

                // Pooled, the folds' own counts would rank people against their labels.
                let mut by_fold = vec![Vec::new(); FOLDS];
                for (person, (&label, &fold)) in self.labels.iter().zip(&self.folds).enumerate() {
                    let probability = evidence.iter().map(|own| own[person]).sum();
                    by_fold[fold].push(Scored { person, label, probability });
                }
                let ranked: Vec<Vec<Scored>> = by_fold.into_iter().map(metrics::ranked).collect();
                metrics::auroc_within(&ranked, |_| 1.0)
            }
            Test::Order(ranks) => {
                let of_positives = ranks.iter().zip(&self.labels).filter(|(_, label)| **label);
                0.5 + of_positives.map(|(rank, _)| rank).sum::<f64>().abs() / self.pairs()
            }
        }
    }

    /// Higher for a clearer result, and about zero for none.
    fn statistic(&self, test: &Test) -> f64 {
        let Test::Table(strata) = test else { return self.auroc(test) - 0.5 };
        let mut counts = Counts::new(strata.iter().max().map_or(0, |last| last + 1));
        for (&label, &stratum) in self.labels.iter().zip(*strata) {
            counts.add(stratum, label);
        }
        counts.association()
    }
}

enum Test<'a> {
    /// Of one fact's strata.
    Table(&'a Strata),
    /// Of one fact's numbers, by their centred ranks.
    Order(Vec<f64>),
    /// On several facts' strata together.
    Bayes(Vec<&'a Strata>),
}

/// For each set of `facts`, the higher AUROC of its tests, and the share of shuffles of the `classes`
/// in which any test of any set is as clear as its clearest. So the p-values allow for how many are looked at
/// (Westfall and Young 1993). With more than two classes, each is set against the rest.
pub fn predicted_by(
    classes: &[usize],
    facts: &[Fact],
    sets: &[Vec<usize>],
    seed: u64,
) -> Vec<[f64; 2]> {
    // Each with the position of its set.
    let mut tests = Vec::new();
    for (at, set) in sets.iter().enumerate() {
        if let [only] = set[..] {
            tests.push((at, Test::Table(facts[only].strata)));
            tests.extend(facts[only].numbers.map(|own| (at, Test::Order(centred_ranks(own)))));
        } else {
            tests.push((at, Test::Bayes(set.iter().map(|&fact| facts[fact].strata).collect())));
        }
    }

    let mut order: Vec<usize> = (0..classes.len()).collect();
    order.shuffle(&mut random(&(seed, "confounds")));
    let last = classes.iter().copied().fold(1, usize::max);
    let contrasts = |classes: &[usize]| -> Vec<Contrast> {
        (usize::from(last == 1)..=last).map(|class| Contrast::new(classes, class, &order)).collect()
    };

    // The statistic of each contrast and test, with the true classes first.
    let measure = |index: usize| {
        let mut classes = classes.to_vec();
        if index > 0 {
            classes.shuffle(&mut random(&(seed, "permutation", index)));
        }

        let mut statistics = Vec::new();
        for contrast in contrasts(&classes) {
            statistics.extend(tests.iter().map(|(_, test)| contrast.statistic(test)));
        }
        statistics
    };
    let statistics: Vec<Vec<f64>> = (0..=PERMUTATIONS).into_par_iter().map(measure).collect();

    // A test's clarity is its statistic in units of the spread by chance. For an AUROC that is taken
    // to be at least an untied ranking's, or one odd person would make a fact stand out.
    let observed = contrasts(classes);
    let place = |at: usize| (&observed[at / tests.len()], &tests[at % tests.len()]);
    let spread = |at: usize| {
        let (contrast, (_, test)) = place(at);
        if matches!(test, Test::Table(_)) {
            return 1.0;
        }

        let squares: f64 = statistics.iter().map(|own| own[at].powi(2)).sum();
        let of_ranking = (classes.len() + 1) as f64 / (12.0 * contrast.pairs());
        (squares / statistics.len() as f64).max(of_ranking).sqrt()
    };
    let spreads: Vec<f64> = (0..statistics[0].len()).map(spread).collect();
    let clarities = |own: &[f64]| -> Vec<f64> {
        own.iter().zip(&spreads).map(|(own, spread)| own / spread).collect()
    };
    let clearest = |own: &Vec<f64>| clarities(own).into_iter().fold(0.0, f64::max);
    let by_chance: Vec<f64> = statistics[1..].iter().map(clearest).collect();

    let found = clarities(&statistics[0]);
    let of_set = |set: usize| {
        let own = (0..found.len()).filter(|&at| place(at).1.0 == set && found[at].is_finite());
        let Some(best) = own.clone().max_by(|&a, &b| found[a].total_cmp(&found[b])) else {
            return [f64::NAN, 1.0];
        };

        let same_contrast = own.filter(|at| at / tests.len() == best / tests.len());
        let aurocs = same_contrast.map(place).map(|(contrast, (_, test))| contrast.auroc(test));
        [aurocs.fold(0.0, f64::max), share_reaching(found[best], &by_chance)]
    };
    (0..sets.len()).map(of_set).collect()
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::testing::assert_within;

    #[test]
    fn a_planted_fact_is_found_among_twenty_and_an_id_predicts_nothing() {
        let classes: Vec<usize> = (0..60).map(|at| at % 2).collect();
        let mut random = random(&0);
        let unrelated: Vec<Strata> =
            (0..20).map(|_| (0..60).map(|_| random.random_range(0..3)).collect()).collect();
        let id: Strata = (0..60).collect();
        let planted: Strata = (0..60).map(|at| usize::from((at % 2 == 0) != (at < 10))).collect();

        let all = unrelated.iter().chain([&id, &planted]);
        let facts: Vec<Fact> = all.map(|strata| Fact { strata, numbers: None }).collect();
        let each_alone: Vec<Vec<usize>> = (0..facts.len()).map(|fact| vec![fact]).collect();
        let found = predicted_by(&classes, &facts, &each_alone, 0);

        assert!(found[..20].iter().all(|[_, p_value]| *p_value > 0.05), "{found:?}");
        assert_eq!(found[20][0], 0.5);
        // Five in six of each class are in their own stratum.
        let [auroc, p_value] = found[21];
        assert_within(&[auroc], &[5.0 / 6.0], 1e-9);
        assert!(p_value < 0.01, "{found:?}");
    }

    #[test]
    fn a_number_counts_by_its_order_whatever_its_strata() {
        // The last class is 15 lower, and so lower in all but 15² / 2 of 30² pairs with each other.
        let classes: Vec<usize> = (0..90).map(|at| at % 3).collect();
        let number = |at: i32| f64::from(at / 3 - if at % 3 == 2 { 15 } else { 0 });
        let numbers: Vec<f64> = (0..90).map(number).collect();

        let fact = Fact { strata: &vec![0; 90], numbers: Some(&numbers) };
        assert_eq!(predicted_by(&classes, &[fact], &[vec![0]], 0), [[0.875, 0.001]]);
    }
}
