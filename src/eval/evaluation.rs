//! A model's predictions beside the truth, and their metrics, for any endpoint.
//!
//! With several classes, each is set against the rest and the metrics are averaged over those that
//! occur, as with scikit-learn's `average="macro"`. The likeliest class is the decision.

use std::collections::BTreeMap;

use super::agreement::{self, Agreement};
use super::bootstrap::{Bootstrap, Estimate};
use super::endpoint::{Endpoint, likeliest};
use super::metrics::{self, Scored};

/// Over the pairs of people who share a fold. Unlike the pooled AUROC, it does not compare the
/// probabilities of one fold's model with another's.
pub const AUROC_WITHIN_FOLDS: &str = "auroc_within_folds";

/// One prediction, of a window, a visit or a subject.
#[derive(Debug, Clone)]
pub struct Case {
    /// A small number that stands for the person.
    pub person: usize,
    /// The fold that tested them.
    pub fold: usize,
    pub truth: f64,
    /// As [`Endpoint`] describes it.
    pub predicted: Vec<f64>,
}

impl Case {
    /// With the probability at position `at`, which is that of `class`.
    pub fn against_rest(&self, at: usize, class: usize) -> Scored {
        let label = self.truth as usize == class;
        Scored { person: self.person, label, probability: self.predicted[at] }
    }
}

/// One class against the rest, ranked.
struct Contrast {
    all: Vec<Scored>,
    by_fold: Vec<Vec<Scored>>,
    /// With several classes, 1 in the place of the probability where this is the likeliest.
    decided: Option<Vec<Scored>>,
}

impl Contrast {
    fn new(cases: &[Case], at: usize, class: usize) -> Self {
        let scored = |cases: &[Case]| -> Vec<Scored> {
            cases.iter().map(|case| case.against_rest(at, class)).collect()
        };
        let decision = |case: &Case| Scored {
            probability: f64::from(likeliest(&case.predicted) == at),
            ..case.against_rest(at, class)
        };

        let has_several = cases.iter().any(|case| case.predicted.len() > 1);
        Self {
            all: metrics::ranked(scored(cases)),
            by_fold: folds(cases).map(|fold| metrics::ranked(scored(fold))).collect(),
            decided: has_several.then(|| metrics::ranked(cases.iter().map(decision).collect())),
        }
    }

    fn values(&self, weights: &[f64]) -> Vec<f64> {
        let weight = |person: usize| weights[person];
        let mut values = metrics::weighted(&self.all, weight).to_vec();
        if let Some(decided) = &self.decided {
            for (at, value) in metrics::weighted(decided, weight).into_iter().enumerate() {
                if !metrics::GRADED.contains(&metrics::NAMES[at]) {
                    values[at] = value;
                }
            }
        }

        values.push(metrics::auroc_within(&self.by_fold, weight));
        values
    }
}

/// The cases of each fold, from those that are sorted by it.
fn folds(cases: &[Case]) -> impl Iterator<Item = &[Case]> {
    cases.chunk_by(|a, b| a.fold == b.fold)
}

pub struct Evaluation<'a> {
    pub endpoint: &'a Endpoint,
    /// By fold.
    cases: Vec<Case>,
    contrasts: Vec<Contrast>,
}

/// The metrics of an endpoint.
pub fn names(endpoint: &Endpoint) -> Vec<&'static str> {
    match endpoint {
        Endpoint::Score => agreement::NAMES.to_vec(),
        _ => metrics::NAMES.into_iter().chain([AUROC_WITHIN_FOLDS]).collect(),
    }
}

/// The metric that stands for all, and its name in a sentence.
pub fn headline(endpoint: &Endpoint) -> (&'static str, &'static str) {
    if *endpoint == Endpoint::Score { ("r2", "R²") } else { ("auroc", "AUROC") }
}

impl<'a> Evaluation<'a> {
    pub fn new(endpoint: &'a Endpoint, mut cases: Vec<Case>) -> Self {
        cases.sort_by_key(|case| case.fold);

        let counts = |class: usize| {
            *endpoint == Endpoint::Binary || cases.iter().any(|case| case.truth as usize == class)
        };
        let classes = endpoint.predicted_classes().enumerate().filter(|(_, class)| counts(*class));
        let contrasts = classes.map(|(at, class)| Contrast::new(&cases, at, class)).collect();
        Self { endpoint, cases, contrasts }
    }

    pub fn cases(&self) -> &[Case] {
        &self.cases
    }

    pub fn folds(&self) -> impl Iterator<Item = &[Case]> {
        folds(&self.cases)
    }

    /// The same model on some of the cases.
    pub fn among(&self, keep: impl Fn(&Case) -> bool) -> Self {
        Self::new(self.endpoint, self.cases.iter().filter(|case| keep(case)).cloned().collect())
    }

    pub fn people(&self) -> usize {
        self.strata().len()
    }

    /// The values of [`names`].
    pub fn values(&self) -> Vec<f64> {
        let person_count = self.cases.iter().map(|case| case.person + 1).max().unwrap_or(0);
        self.weighted(&vec![1.0; person_count])
    }

    /// NaN for a metric of another endpoint.
    pub fn value(&self, metric: &str) -> f64 {
        let at = names(self.endpoint).iter().position(|name| *name == metric);
        at.map_or(f64::NAN, |at| self.values()[at])
    }

    /// The values of [`names`], with their intervals.
    pub fn estimates(&self, seed: u64) -> Vec<Estimate> {
        self.bootstrap().estimates(seed, |weights| self.weighted(weights))
    }

    /// The mean of each metric over `first`, less that over `second`. All must be of the same
    /// people, who are drawn for all at once.
    pub fn differences(first: &[Self], second: &[Self], seed: u64) -> Vec<Estimate> {
        first[0].bootstrap().estimates(seed, |weights| {
            let mean_of = |side: &[Self]| mean(side.iter().map(|own| own.weighted(weights)));
            mean_of(first).into_iter().zip(mean_of(second)).map(|(a, b)| a - b).collect()
        })
    }

    /// Each person's class. One whose visits differ counts under the highest.
    fn strata(&self) -> BTreeMap<usize, usize> {
        let mut strata = BTreeMap::new();
        for case in &self.cases {
            let class = if *self.endpoint == Endpoint::Score { 0 } else { case.truth as usize };
            let stratum = strata.entry(case.person).or_insert(class);
            *stratum = class.max(*stratum);
        }
        strata
    }

    fn bootstrap(&self) -> Bootstrap {
        Bootstrap::new(&self.strata(), self.folds().count() > 1)
    }

    fn weighted(&self, weights: &[f64]) -> Vec<f64> {
        let each_class = self.contrasts.iter().map(|contrast| contrast.values(weights));
        match self.endpoint {
            Endpoint::Binary => mean(each_class),
            Endpoint::Classes(_) if self.cases.is_empty() => {
                vec![f64::NAN; names(self.endpoint).len()]
            }
            Endpoint::Classes(_) => self.of_all_classes(mean(each_class), weights),
            Endpoint::Score => {
                let agreement = |cases: &[Case]| {
                    let mut sums = Agreement::default();
                    for case in cases {
                        sums.add(case.truth, case.predicted[0], weights[case.person]);
                    }
                    sums
                };
                let by_fold: Vec<Agreement> = self.folds().map(agreement).collect();
                agreement(&self.cases).values(&by_fold).to_vec()
            }
        }
    }

    /// Replaces those of the means over classes that are defined otherwise.
    fn of_all_classes(&self, mut means: Vec<f64>, weights: &[f64]) -> Vec<f64> {
        let mut total = 0.0;
        let mut right = 0.0;
        let mut squared_error = 0.0;
        for Case { person, truth, predicted, .. } in &self.cases {
            let weight = weights[*person];
            total += weight;
            right += weight * f64::from(likeliest(predicted) == *truth as usize);
            for (class, probability) in predicted.iter().enumerate() {
                squared_error +=
                    weight * (probability - f64::from(class == *truth as usize)).powi(2);
            }
        }

        let at = metrics::position;
        means[at("balanced_accuracy")] = means[at("recall")];
        means[at("accuracy")] = right / total;
        means[at("brier")] = squared_error / total;
        means
    }
}

/// Of lists of one length, position by position.
pub fn mean(lists: impl Iterator<Item = Vec<f64>>) -> Vec<f64> {
    let mut sums: Vec<f64> = Vec::new();
    let mut count = 0.0;
    for list in lists {
        sums.resize(list.len(), 0.0);
        for (sum, value) in sums.iter_mut().zip(list) {
            *sum += value;
        }
        count += 1.0;
    }
    sums.into_iter().map(|sum| sum / count).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, assert_within, noise, reference};

    /// The reference's rows, in three folds.
    fn reference_cases(endpoint: &str) -> Vec<Case> {
        let expected = reference("designs");
        let truths = expected.floats(&format!("{endpoint}_truths"));
        let predicted = expected.floats(&format!("{endpoint}_predicted"));
        let rows = predicted.chunks(predicted.len() / truths.len());

        let case = |(person, (&truth, row)): (usize, (&f32, &[f32]))| Case {
            person,
            fold: person % 3,
            truth: truth.into(),
            predicted: row.iter().map(|&value| value.into()).collect(),
        };
        truths.iter().zip(rows).enumerate().map(case).collect()
    }

    #[test]
    fn metrics_of_classes_and_scores_are_scikit_learns() {
        let classes = Endpoint::Classes(["a", "b", "c"].map(str::to_owned).into());
        for (name, endpoint) in [("classes", classes), ("score", Endpoint::Score)] {
            let values = Evaluation::new(&endpoint, reference_cases(name)).values();
            let values: Vec<f32> = values.into_iter().map(|value| value as f32).collect();
            assert_close(&values, &reference("designs").floats(&format!("{name}_metrics")), 1e-6);
        }
    }

    /// Half of them are positive, and each fold has both classes.
    fn guesses(people: usize, folds: usize) -> Vec<Case> {
        let case = |(person, value): (usize, f32)| Case {
            person,
            fold: person / 2 % folds,
            truth: (person % 2) as f64,
            predicted: vec![f64::from(value + 1.0) / 2.0],
        };
        noise(people, 0).into_iter().enumerate().map(case).collect()
    }

    fn auroc(cases: Vec<Case>) -> Estimate {
        Evaluation::new(&Endpoint::Binary, cases).estimates(0)[metrics::position("auroc")]
    }

    #[test]
    fn more_windows_of_the_same_people_do_not_narrow_an_interval() {
        let once = guesses(30, 1);
        let few = auroc(once.clone());
        let many = auroc(vec![once; 20].concat());

        assert!(few.low < few.value && few.value < few.high);
        assert!(few.high - few.low > 0.3);
        assert_within(&[many.low, many.high], &[few.low, few.high], 1e-9);
    }

    #[test]
    fn cross_validation_doubles_the_variance() {
        let width = |estimate: Estimate| estimate.high - estimate.low;
        let ratio = width(auroc(guesses(100, 5))) / width(auroc(guesses(100, 1)));
        assert_within(&[ratio], &[2_f64.sqrt()], 0.12);
    }

    #[test]
    fn an_offset_between_folds_moves_only_the_pooled_auroc() {
        // The fold with more positives has the lower probabilities, as when its site is left out.
        let rows = [(0, 1.0, 0.3), (0, 1.0, 0.4), (0, 0.0, 0.2)];
        let others = [(1, 1.0, 0.8), (1, 0.0, 0.6), (1, 0.0, 0.7)];
        let case = |(person, (fold, truth, probability))| Case {
            person,
            fold,
            truth,
            predicted: vec![probability],
        };
        let cases = rows.into_iter().chain(others).enumerate().map(case).collect();

        let evaluation = Evaluation::new(&Endpoint::Binary, cases);
        let found = ["auroc", AUROC_WITHIN_FOLDS].map(|metric| evaluation.value(metric));
        assert_within(&found, &[5.0 / 9.0, 1.0], 1e-12);
    }

    #[test]
    fn a_perfect_model_beats_guessing_and_no_model_beats_itself() {
        let guessing = || [Evaluation::new(&Endpoint::Binary, guesses(100, 5))];
        let perfect = |case: Case| Case { predicted: vec![case.truth], ..case };
        let perfect = guesses(100, 5).into_iter().map(perfect).collect();
        let perfect = [Evaluation::new(&Endpoint::Binary, perfect)];

        let at = metrics::position("auroc");
        let gain = Evaluation::differences(&perfect, &guessing(), 0)[at];
        assert_within(&[gain.value], &[1.0 - guessing()[0].value("auroc")], 1e-12);
        assert!(gain.low > 0.2 && gain.p_value < 0.01, "{gain:?}");

        let none = Evaluation::differences(&guessing(), &guessing(), 0)[at];
        assert_eq!([none.low, none.high, none.p_value], [0.0, 0.0, 1.0]);
    }
}
