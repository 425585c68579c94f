//! A model's tested people, and whether it does better on them than chance, and than covariates alone.

use std::collections::BTreeMap;

use super::row::AuditRow;
use crate::base::error::Result;
use crate::engine::stage::Context;
use crate::engine::truths::Covariates;
use crate::eval::chance;
use crate::eval::endpoint::Endpoint;
use crate::eval::evaluation::{self, Case, Evaluation};
use crate::eval::split::Role;
use crate::recording::Severity;
use crate::stages::score::summary::Labelled;
use crate::training::classifier::head::Head;
use crate::training::linear::covariates::Design;
use crate::training::linear::regression::{Block, Regression};
use crate::training::roles::Roles;
use crate::training::stored;

/// A model beats chance at this p-value or below.
const CHANCE_P: f64 = 0.05;
/// Of the regression on covariates alone, which has few inputs and so needs little penalty.
const C: f64 = 1.0;

pub fn chance_row(model: &str, tested: &Evaluation, seed: u64) -> AuditRow {
    let p_value = chance::p_value(tested, seed);
    let (severity, verdict) = if p_value <= CHANCE_P {
        (Severity::Info, "beats")
    } else {
        (Severity::Warning, "is not shown to beat")
    };

    let Association { pooled, within_folds, word } = Association::of(tested.endpoint);
    let mut measured = format!("{word} {:.2}", tested.value(pooled));
    let within = tested.value(within_folds);
    if tested.folds().count() > 1 && within.is_finite() {
        measured += &format!(", {within:.2} within folds");
    }

    let message = if tested.cases().is_empty() {
        format!(
            "`{model}` has no prediction of these labels for any tested person; if it was kept from \
             another `labels.target`, `neurolake run --refit {model}` fits it anew"
        )
    } else {
        format!("`{model}` {verdict} chance ({measured}, p = {p_value:.3})")
    };
    let row = AuditRow::new("permutation", severity, "labels", message).of_model(model);
    row.measured(tested.value("auroc"), p_value, tested.people()).with(within_folds, within)
}

/// The metrics that say whether predictions rise with the truth, and their name in a sentence.
pub struct Association {
    pub pooled: &'static str,
    pub within_folds: &'static str,
    pub word: &'static str,
}

impl Association {
    pub fn of(endpoint: &Endpoint) -> Self {
        match endpoint {
            Endpoint::Score => Self { pooled: "r", within_folds: "r_within_folds", word: "r" },
            _ => Self {
                pooled: "auroc",
                within_folds: evaluation::AUROC_WITHIN_FOLDS,
                word: "AUROC",
            },
        }
    }
}

/// The model's gain over a regression on the covariates `names`, fitted on the same people in each
/// fold. `None` if there is nothing to fit that on.
pub fn gain_row(
    model: &str,
    tested: &Labelled,
    names: &[String],
    context: &Context,
) -> Result<Option<AuditRow>> {
    let cohort = context.cohort;
    let roles = Roles::new(&stored::rows(context.tables, model)?, cohort);

    let mut folds = BTreeMap::new();
    let mut cases = Vec::new();
    for (case, &(subject, session)) in tested.subjects.iter().zip(&tested.visits) {
        if let std::collections::btree_map::Entry::Vacant(entry) = folds.entry(case.fold) {
            entry.insert(fit_covariates(names, &roles, case.fold, context)?);
        }
        let Some((design, regression)) = &folds[&case.fold] else { return Ok(None) };
        let row = design.row(&cohort.covariates_of(subject, session, names));
        cases.push(Case { predicted: regression.predict(&row), ..case.clone() });
    }

    let endpoint = &cohort.truths.endpoint;
    let (metric, word) = evaluation::headline(endpoint);
    let own = [Evaluation::new(endpoint, tested.subjects.clone())];
    let alone = [Evaluation::new(endpoint, cases)];
    let gains = Evaluation::differences(&own, &alone, context.seed);
    let mut named = evaluation::names(endpoint).into_iter().zip(gains);
    let Some((_, gain)) = named.find(|(name, gain)| *name == metric && gain.value.is_finite())
    else {
        return Ok(None);
    };

    let covariates = names.join(", ");
    let message = format!(
        "`{model}` gains {:+.2} in {word} ({:+.2} to {:+.2}) over {covariates} alone, which reach {:.2}",
        gain.value,
        gain.low,
        gain.high,
        alone[0].value(metric)
    );
    let [_, ci_low, ci_high] = gain.defined();
    let row = AuditRow::new("gain", Severity::Info, &covariates, message).of_model(model);
    let row = row.measured(f64::NAN, gain.p_value, own[0].people()).with(metric, gain.value);
    Ok(Some(AuditRow { ci_low, ci_high, ..row }))
}

/// On one fold's training people, each of whom counts once. `None` if their labels are all alike, or
/// the covariates give no input.
fn fit_covariates(
    names: &[String],
    roles: &Roles,
    fold: usize,
    context: &Context,
) -> Result<Option<(Design, Regression)>> {
    let cohort = context.cohort;
    let mut known: Vec<Covariates> = Vec::new();
    let mut blocks = Vec::new();
    for subject in cohort.subjects.keys() {
        if roles.in_fold(subject, fold) == Some(Role::Train) {
            let visits = cohort.truths.identity(subject);
            for &(session, truth) in &visits {
                known.push(cohort.covariates_of(subject, session, names));
                blocks.push(Block { truth, weight: (visits.len() as f64).recip() });
            }
        }
    }

    let design = Design::fit(names, &known.iter().collect::<Vec<_>>());
    let width = design.row(&Covariates::new()).len();
    let truths: Vec<f64> = blocks.iter().map(|block| block.truth).collect();
    let head = Head::fit(&cohort.truths.endpoint, &truths, "subjects").ok();
    let Some(head) = head.filter(|_| width > 0) else { return Ok(None) };

    let weights = head.class_weights(blocks.iter().map(|block| (block.truth, block.weight)), true);
    for block in &mut blocks {
        block.weight *= f64::from(weights[head.class(block.truth)]);
    }
    let (regression, _) =
        Regression::fit(head, width, C, &blocks, &|at| Ok(design.row(&known[at])))?;
    Ok(Some((design, regression)))
}
