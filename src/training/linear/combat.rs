//! ComBat (Johnson, Li and Rabinovic 2007), with parametric priors: each site's features are moved
//! and scaled to the pooled mean and variance, and the effects of covariates are kept.
//!
//! It never sees a label. Rows have weights, so that a person counts once however many windows they
//! have; with one row each, it is the package neuroCombat's.

use std::collections::BTreeMap;

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use crate::dsp::stats::Moments;

/// A site's variance needs more weight than one person's.
const MIN_WEIGHT: f64 = 1.5;
const ITERATIONS: usize = 100;

/// Training rows that share a site, covariates and a weight.
pub struct Batch {
    pub site: String,
    /// NaN counts as the training mean.
    pub covariates: Vec<f32>,
    /// Of each row.
    pub weight: f64,
    /// Of each feature.
    pub moments: Vec<Moments>,
}

/// What all sites share of one feature.
#[derive(Default, Serialize, Deserialize)]
struct Pooled {
    mean: f64,
    /// Of each covariate, around its mean.
    slopes: Vec<f64>,
    /// Zero for a feature that is left as it is.
    sd: f64,
}

/// One site's mean and variance of one feature, in pooled standard units: γ and δ².
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Effect {
    shift: f64,
    variance: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Combat {
    covariate_means: Vec<f64>,
    features: Vec<Pooled>,
    /// For each feature; `None` where the site has too few values.
    sites: BTreeMap<String, Vec<Option<Effect>>>,
}

impl Batch {
    fn weight_of(&self, feature: usize) -> f64 {
        self.weight * self.moments[feature].count as f64
    }

    /// The weighted sum of the feature's squared distances from `centre`.
    fn squares(&self, feature: usize, centre: f64) -> f64 {
        let moments = &self.moments[feature];
        self.weight_of(feature) * (moments.variance() + (moments.mean() - centre).powi(2))
    }
}

impl Pooled {
    fn expected(&self, centred: &[f64]) -> f64 {
        self.mean + self.slopes.iter().zip(centred).map(|(slope, own)| slope * own).sum::<f64>()
    }
}

/// A batch with its centred covariates.
type Member<'a> = (&'a Batch, Vec<f64>);

impl Combat {
    pub fn fit(batches: &[Batch], width: usize) -> Self {
        let covariate_mean = |at: usize| {
            let values: Vec<f32> = batches.iter().map(|batch| batch.covariates[at]).collect();
            Some(Moments::of(&values).mean()).filter(|mean| mean.is_finite()).unwrap_or(0.0)
        };
        let covariates = batches.first().map_or(0, |batch| batch.covariates.len());
        let covariate_means = (0..covariates).map(covariate_mean).collect();
        let mut combat = Self { covariate_means, features: Vec::new(), sites: BTreeMap::new() };

        let mut sites: BTreeMap<&String, Vec<Member>> = BTreeMap::new();
        for batch in batches {
            sites.entry(&batch.site).or_default().push((batch, combat.centred(&batch.covariates)));
        }

        let members: Vec<&[Member]> = sites.values().map(Vec::as_slice).collect();
        combat.features = (0..width).map(|feature| pool(&members, feature, covariates)).collect();
        for (site, members) in sites {
            let effects = site_effects(&members, &combat.features);
            if effects.iter().any(Option::is_some) {
                combat.sites.insert(site.clone(), effects);
            }
        }
        combat
    }

    fn centred(&self, covariates: &[f32]) -> Vec<f64> {
        let all = covariates.iter().zip(&self.covariate_means);
        all.map(|(&own, mean)| if own.is_nan() { 0.0 } else { f64::from(own) - mean }).collect()
    }

    /// Whether enough training people were of this site.
    pub fn knows(&self, site: &str) -> bool {
        self.sites.contains_key(site)
    }

    /// Harmonises rows of features. Those of an unknown site stay as they are.
    pub fn apply(&self, rows: &mut [f32], site: &str, covariates: &[f32]) {
        let Some(effects) = self.sites.get(site) else { return };
        let centred = self.centred(covariates);

        for (feature, (pooled, effect)) in self.features.iter().zip(effects).enumerate() {
            let Some(Effect { shift, variance }) = effect else { continue };
            let expected = pooled.expected(&centred);
            for value in rows.iter_mut().skip(feature).step_by(self.features.len()) {
                let residual = f64::from(*value) - expected - shift * pooled.sd;
                *value = (expected + residual / variance.sqrt()) as f32;
            }
        }
    }
}

/// The members that have a value of the feature.
fn having<'a>(members: &'a [Member<'a>], feature: usize) -> impl Iterator<Item = &'a Member<'a>> {
    members.iter().filter(move |(batch, _)| batch.moments[feature].count > 0)
}

/// Least squares of one feature on the sites and the covariates.
fn pool(sites: &[&[Member]], feature: usize, covariates: usize) -> Pooled {
    let unknowns = sites.len() + covariates;
    let mut rows = Vec::new();
    for (site, members) in sites.iter().enumerate() {
        for (batch, centred) in having(members, feature) {
            let indicators = (0..sites.len()).map(|other| f64::from(other == site));
            let inputs =
                DVector::from_iterator(unknowns, indicators.chain(centred.iter().copied()));
            rows.push((*batch, site, inputs));
        }
    }

    let mut gram = DMatrix::<f64>::zeros(unknowns, unknowns);
    let mut products = DVector::<f64>::zeros(unknowns);
    let mut total = 0.0;
    for (batch, _, inputs) in &rows {
        let weight = batch.weight_of(feature);
        gram += inputs * inputs.transpose() * weight;
        products += inputs * (weight * batch.moments[feature].mean());
        total += weight;
    }

    // A covariate's levels add up to one, so the slopes need a small ridge to be unique. A site
    // without a value of this feature needs one too.
    for at in 0..unknowns {
        let ridge = if at < sites.len() { 0.0 } else { 1e-8 * gram[(at, at)] };
        gram[(at, at)] += ridge + 1e-12;
    }
    let Some(factors) = gram.cholesky().filter(|_| total > 0.0) else { return Pooled::default() };
    let solution = factors.solve(&products);

    let mut mean = 0.0;
    let mut variance = 0.0;
    for (batch, site, inputs) in &rows {
        mean += batch.weight_of(feature) * solution[*site] / total;
        variance += batch.squares(feature, inputs.dot(&solution)) / total;
    }
    let sd = if variance > 1e-14 * mean * mean { variance.sqrt() } else { 0.0 };
    Pooled { mean, slopes: solution.as_slice()[sites.len()..].to_vec(), sd }
}

/// A feature's own estimate at a site, and the weight that it rests on.
fn own_effect(members: &[Member], feature: usize, pooled: &Pooled) -> Option<(Effect, f64)> {
    let mut weight = 0.0;
    let mut sum = 0.0;
    for (batch, centred) in having(members, feature) {
        weight += batch.weight_of(feature);
        sum +=
            batch.weight_of(feature) * (batch.moments[feature].mean() - pooled.expected(centred));
    }
    if weight < MIN_WEIGHT || pooled.sd == 0.0 {
        return None;
    }

    let offset = sum / weight;
    let of_member =
        |(batch, centred): &Member| batch.squares(feature, pooled.expected(centred) + offset);
    let squares: f64 = having(members, feature).map(of_member).sum();
    let variance = squares / (weight - 1.0) / pooled.sd.powi(2);
    Some((Effect { shift: offset / pooled.sd, variance }, weight))
}

/// Each feature's estimate, drawn towards those of the site's other features.
fn site_effects(members: &[Member], features: &[Pooled]) -> Vec<Option<Effect>> {
    let own = |(feature, pooled)| own_effect(members, feature, pooled);
    let own: Vec<Option<(Effect, f64)>> = features.iter().enumerate().map(own).collect();
    let mean_and_variance = |part: fn(&Effect) -> f64| {
        let values = || own.iter().flatten().map(|(effect, _)| part(effect));
        let count = values().count() as f64;
        let mean = values().sum::<f64>() / count;
        (mean, values().map(|value| (value - mean).powi(2)).sum::<f64>() / (count - 1.0))
    };

    // A normal prior for the shift, and an inverse gamma for the variance, by their moments.
    let (prior_shift, shift_spread) = mean_and_variance(|effect| effect.shift);
    let (prior_variance, variance_spread) = mean_and_variance(|effect| effect.variance);
    let shape = 2.0 + prior_variance.powi(2) / variance_spread;
    let scale = prior_variance * (shape - 1.0);

    let shrunk = |&(own, weight): &(Effect, f64)| {
        let mut effect = own;
        // A single feature has no others to learn a prior from.
        for _ in 0..if shape.is_finite() { ITERATIONS } else { 0 } {
            let trust = shift_spread * weight;
            effect.shift =
                (trust * own.shift + effect.variance * prior_shift) / (trust + effect.variance);
            let squares =
                (weight - 1.0) * own.variance + weight * (own.shift - effect.shift).powi(2);
            effect.variance = (squares / 2.0 + scale) / (weight / 2.0 + shape - 1.0);
        }
        Some(effect).filter(|effect| effect.variance > 0.0 && effect.shift.is_finite())
    };
    own.iter().map(|own| shrunk(own.as_ref()?)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assert_close, reference};

    /// Also when each row is there three times, at a third of the weight.
    #[test]
    fn it_is_neurocombats() {
        let expected = reference("designs");
        let rows = expected.floats("combat_rows");
        let sites = expected.floats("combat_sites");
        let width = rows.len() / sites.len();

        for (name, count, copies) in [("combat_plain", 0, 1), ("combat_adjusted", 3, 3)] {
            let covariates = expected.floats("combat_covariates");
            let batch = |(at, row): (usize, &[f32])| Batch {
                site: sites[at].to_string(),
                covariates: covariates[3 * at..][..count].to_vec(),
                weight: 1.0 / copies as f64,
                moments: row.iter().map(|&value| Moments::of(&vec![value; copies])).collect(),
            };
            let batches: Vec<Batch> = rows.chunks(width).enumerate().map(batch).collect();
            let combat = Combat::fit(&batches, width);

            let mut found = rows.clone();
            for (row, batch) in found.chunks_mut(width).zip(&batches) {
                combat.apply(row, &batch.site, &batch.covariates);
            }
            assert_close(&found, &expected.floats(name), 1e-5);
        }
    }
}
