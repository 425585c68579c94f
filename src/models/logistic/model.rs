//! `model: logistic` as the `train` and `score` stages see it.

use std::cell::RefCell;

use burn::tensor::Device;

use super::fitting::Fitting;
use super::scoring::Stored;
use super::settings::Logistic;
use crate::base::error::{Error, Result, suggest};
use crate::base::hash::fingerprint;
use crate::base::settings::{Check, require};
use crate::catalog::column_name;
use crate::engine::stage::{Context, Graph, Output};
use crate::engine::target::SettingsHash;
use crate::eval::endpoint::LabelKind;
use crate::nn::weights::Weights;
use crate::stages::features::Features;
use crate::stages::windows::Windows;
use crate::training::classifier::model::{Fitter, Identity, Model};
use crate::training::classifier::scored::Scorer;
use crate::training::recipe::Recipe;

const ALGORITHM: u32 = 2;

impl Model for Logistic {
    fn input(&self) -> &str {
        self.input.first().map_or("", String::as_str)
    }

    fn beside(&self) -> &[String] {
        self.input.get(1..).unwrap_or_default()
    }

    fn check(&self, graph: &Graph) -> Check {
        require(!self.input.is_empty(), "input", "name at least one stage")?;
        let mut known = Vec::new();
        for (at, input) in self.input.iter().enumerate() {
            let key = self.input.key_of("input", at);
            let stage = graph.named(&key, input)?;
            if let Some(features) = stage.downcast::<Features>() {
                require(
                    !features.columns().is_empty(),
                    &key,
                    format!("`{input}` has no column of single values"),
                )?;
                known.extend(features.columns());
            } else {
                let message = format!(
                    "`{input}` is a `{}` stage, and a `features` stage is needed here, or one of embeddings",
                    stage.word()
                );
                require(stage.output() == Output::TableOfModel, &key, message)?;
            }

            require(!self.input[..at].contains(input), &key, "is named twice")?;
            let same_windows =
                std::ptr::eq(Windows::behind(graph, input), Windows::behind(graph, self.input()));
            require(
                same_windows,
                &key,
                format!("`{input}` and `{}` are of different windows", self.input()),
            )?;
            let pools = |name: &str| graph.get::<Features>(name).is_some_and(Features::pools);
            let message = "inputs must all be `over: recording`, or none";
            require(pools(input) == pools(self.input()), &key, message)?;
        }

        let input = self.input.join("` or `");
        for (at, column) in self.columns.iter().enumerate() {
            let key = format!("columns.{at}");
            let unknown = format!("`{input}` has no column `{column}`{}", suggest(column, &known));
            require(known.contains(column), key.clone(), unknown)?;
            require(!self.columns[..at].contains(column), key, "is named twice")?;
        }
        let sheet_columns = self.covariates();
        let repeats =
            (1..sheet_columns.len()).any(|at| sheet_columns[..at].contains(&sheet_columns[at]));
        require(!repeats, "covariates", "one is named twice, or is harmonised away")?;
        require(self.c > 0.0, "c", "must be above 0")
    }

    fn check_labels(&self, kind: LabelKind) -> Check {
        require(
            kind != LabelKind::Score,
            "model",
            "`logistic` predicts classes; for a score, use `linear`",
        )
    }

    /// That of `harmonise` comes last.
    fn covariates(&self) -> Vec<String> {
        self.covariates.iter().chain(&self.harmonise).map(|name| column_name(name)).collect()
    }

    fn identity(&self, context: &Context) -> Result<Identity> {
        let settings = ("logistic", self.readings(context.graph, 0), self.c, self.balance);
        let names = self.covariates();
        if names.is_empty() {
            return Ok(SettingsHash::new(ALGORITHM, &settings).into());
        }

        let cohort = context.cohort;
        if let Some(name) = names.iter().find(|name| !cohort.covariates.contains_key(*name)) {
            let hint = suggest(name, cohort.covariates.keys());
            return Err(Error::usage(format!("the sheet has no covariate `{name}`{hint}")));
        }

        let mut values = Vec::new();
        for (found, _) in cohort.to_fit() {
            let session = found.session.as_deref();
            if cohort.truths.of(&found.subject, session).is_some() {
                values.push(cohort.covariates_of(&found.subject, session, &names));
            }
        }
        let settings = SettingsHash::new(ALGORITHM, &(settings, names, self.harmonise.is_some()));
        Ok(Identity { settings, starts_from: Some(vec![fingerprint(&values)]) })
    }

    fn recipe(&self) -> Option<Recipe> {
        None
    }

    fn fitter<'a>(&'a self, context: &'a Context) -> Result<Fitter<'a>> {
        Ok(self.clone().into_fitter(context))
    }

    fn scorer(&self, weights: &Weights, _: &Device) -> Result<Box<dyn Scorer>> {
        Ok(Box::new(Stored::new(weights)?))
    }
}

impl Logistic {
    pub(super) fn into_fitter<'a>(self, context: &'a Context) -> Fitter<'a> {
        let latest: RefCell<Option<Fitting>> = RefCell::new(None);
        Box::new(move |job| {
            let readings = self.readings(context.graph, job.people.fold);
            let fitting = match latest.take() {
                Some(fitting) if fitting.readings == readings => fitting,
                _ => Fitting::new(self.clone(), context, readings)?,
            };
            latest.borrow_mut().insert(fitting).fit(&job.people)
        })
    }
}
