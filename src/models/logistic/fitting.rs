//! Fits the regression in one fold. Each person counts once, however many windows they have, so that
//! `c` means the same for short and long recordings.

use std::collections::BTreeSet;
use std::sync::Arc;

use rayon::prelude::*;

use super::inputs::{self, Inputs};
use super::settings::Logistic;
use super::wide::{Cell, Reading, Wide, arrange};
use crate::base::error::{Error, Result};
use crate::dsp::stats::Moments;
use crate::engine::stage::Context;
use crate::engine::truths::Covariates;
use crate::eval::endpoint::Endpoint;
use crate::eval::evaluation::{Case, Evaluation};
use crate::eval::split::Role;
use crate::nn::weights::Weights;
use crate::training::classifier::head::Head;
use crate::training::classifier::model::{Model, labelled_spans};
use crate::training::fit::Measure;
use crate::training::linear::combat::{Batch, Combat};
use crate::training::linear::covariates::Design;
use crate::training::linear::regression::{Block, Regression};
use crate::training::people::People;
use crate::training::spool::{Spool, Ticket};

/// A recording whose values wait in the spool.
struct Spooled<'a> {
    subject: &'a str,
    truth: f64,
    covariates: Covariates,
    /// Shared by consecutive recordings that have the same ones.
    cells: Arc<Vec<Cell>>,
    ticket: Ticket,
    windows: usize,
}

/// The labelled people's rows. Folds that read the same share them.
pub struct Fitting<'a> {
    settings: Logistic,
    endpoint: &'a Endpoint,
    pub readings: Vec<Reading>,
    recordings: Vec<Spooled<'a>>,
    spool: Spool,
}

impl<'a> Fitting<'a> {
    pub fn new(settings: Logistic, context: &Context<'a>, readings: Vec<Reading>) -> Result<Self> {
        let spool = Spool::new()?;
        let store = &context.tables.lake.store;
        let mut tables = Vec::new();
        for input in settings.input.iter() {
            tables.push(labelled_spans(context, input)?);
        }
        let cohort = context.cohort;
        let files = cohort.files();
        let names = settings.covariates();
        let ids: Vec<&String> = tables[0].keys().collect();
        let read =
            |&id: &&String| Wide::read(store, tables.iter().map(|table| &table[id]), &readings);

        // Only a few recordings for each thread are in memory at a time.
        let mut recordings: Vec<Spooled> = Vec::new();
        for some in ids.chunks(4 * rayon::current_num_threads()) {
            let read: Vec<Wide> = some.par_iter().map(read).collect::<Result<_>>()?;
            for (id, wide) in some.iter().zip(read) {
                if wide.cells.is_empty() {
                    continue;
                }
                let cells = match recordings.last() {
                    Some(last) if *last.cells == wide.cells => last.cells.clone(),
                    _ => Arc::new(wide.cells),
                };
                let found = files[id.as_str()];
                let session = found.session.as_deref();
                recordings.push(Spooled {
                    subject: &found.subject,
                    truth: cohort.truths.of(&found.subject, session).expect("it is labelled"),
                    covariates: cohort.covariates_of(&found.subject, session, &names),
                    cells,
                    ticket: spool.push(&wide.values)?,
                    windows: wide.windows.len(),
                });
            }
        }
        Ok(Self { settings, endpoint: &cohort.truths.endpoint, readings, recordings, spool })
    }

    pub fn fit(&self, people: &People) -> Result<Weights> {
        let Logistic { input, c, balance, .. } = &self.settings;
        let train = self.with_role(people, Role::Train);
        let truths: Vec<f64> = train.iter().map(|recording| recording.truth).collect();
        let head = Head::fit(self.endpoint, &truths, &input[0])?;
        let layout = layout(&train, people);
        if layout.is_empty() {
            return Err(Error::failed("no training recording has any of the chosen channels"));
        }

        let shares = shares(&train, people);
        let inputs = self.inputs(&train, &shares, &layout)?;
        let width = layout.len() + inputs.width();
        let read = |recording: &Spooled| -> Result<Vec<f32>> {
            Ok(inputs.rows(self.rows(recording, &layout)?, layout.len(), &recording.covariates))
        };

        let blocks = blocks(&train, &shares, &head, *balance);
        let (regression, losses) =
            Regression::fit(head, width, *c, &blocks, &|at| read(train[at]))?;

        let mut validated = Vec::new();
        for recording in self.with_role(people, Role::Validation) {
            for row in read(recording)?.chunks_exact(width) {
                let predicted = regression.predict(row);
                validated.push(Case { person: 0, fold: 0, truth: recording.truth, predicted });
            }
        }

        let log = log(losses, &Evaluation::new(self.endpoint, validated), &regression.head);
        let weights =
            regression.to_weights().with("cells", &layout).with("readings", &self.readings);
        let weights = if inputs.is_empty() { weights } else { weights.with("inputs", &inputs) };
        Ok(weights.with("log", &log))
    }

    /// `shares` are the weights of each training recording's windows.
    fn inputs(&self, train: &[&Spooled], shares: &[f64], layout: &[Cell]) -> Result<Inputs> {
        let mut names = self.settings.covariates();
        let column = names.pop_if(|_| self.settings.harmonise.is_some());
        let known: Vec<&Covariates> = train.iter().map(|recording| &recording.covariates).collect();
        let design = Design::fit(&names, &known);
        let Some(column) = column else { return Ok(Inputs { design, harmonisation: None }) };

        let mut batches = Vec::new();
        for (recording, &weight) in train.iter().zip(shares) {
            let site = inputs::site(&recording.covariates, &column);
            if site.is_empty() {
                let subject = recording.subject;
                return Err(Error::failed(format!("`harmonise`: `{subject}` has no `{column}`")));
            }

            let mut moments = vec![Moments::default(); layout.len()];
            for (at, value) in self.rows(recording, layout)?.into_iter().enumerate() {
                moments[at % layout.len()].add_one(value);
            }
            let covariates = design.row(&recording.covariates);
            batches.push(Batch { site, covariates, weight, moments });
        }
        Ok(Inputs { design, harmonisation: Some((column, Combat::fit(&batches, layout.len()))) })
    }

    fn with_role(&self, people: &People, role: Role) -> Vec<&Spooled<'a>> {
        let all = self.recordings.iter();
        all.filter(|recording| people.role(recording.subject) == Some(role)).collect()
    }

    fn rows(&self, recording: &Spooled, layout: &[Cell]) -> Result<Vec<f32>> {
        Ok(arrange(&recording.cells, &self.spool.get(recording.ticket)?, layout))
    }
}

/// The cells that any training recording has and that the model may use, sorted.
fn layout(train: &[&Spooled], people: &People) -> Vec<Cell> {
    let mut cells: BTreeSet<&Cell> =
        train.iter().flat_map(|recording| recording.cells.iter()).collect();
    if let Some(chosen) = &people.channels {
        cells.retain(|(channel, _)| chosen.has(channel));
    }

    cells.into_iter().cloned().collect()
}

/// The weight of each recording's windows, so that a person's together weigh 1.
fn shares(train: &[&Spooled], people: &People) -> Vec<f64> {
    let (person_of, persons) = people.numbered(train.iter().map(|recording| recording.subject));
    let person = |recording: &Spooled| person_of[recording.subject] as usize;

    let mut windows = vec![0; persons];
    for recording in train {
        windows[person(recording)] += recording.windows;
    }
    train.iter().map(|recording| (windows[person(recording)] as f64).recip()).collect()
}

/// With `balance`, each share is multiplied by the weight of its class.
fn blocks(train: &[&Spooled], shares: &[f64], head: &Head, balance: bool) -> Vec<Block> {
    let all = || train.iter().zip(shares);
    let totals =
        all().map(|(recording, share)| (recording.truth, share * recording.windows as f64));
    let class_weights = head.class_weights(totals, balance);

    let block = |(recording, share): (&&Spooled, &f64)| Block {
        truth: recording.truth,
        weight: f64::from(class_weights[head.class(recording.truth)]) * share,
    };
    all().map(block).collect()
}

/// The mean squared error in standard units; or the mean over classes of the mean of `-ln p(class)`,
/// which is NaN unless there are two.
fn validation_loss(cases: &[Case], head: &Head) -> f64 {
    let mut by_class = vec![Vec::new(); head.outputs()];
    for Case { truth, predicted, .. } in cases {
        let surprise = |probability: f64| -probability.max(1e-7).ln();
        by_class[head.class(*truth)].push(match head {
            Head::Binary if *truth == 0.0 => surprise(1.0 - predicted[0]),
            Head::Binary => surprise(predicted[0]),
            Head::Classes(_) => surprise(predicted[*truth as usize]),
            Head::Score { sd, .. } => ((predicted[0] - truth) / sd).powi(2),
        });
    }

    by_class.retain(|losses| !losses.is_empty());
    if by_class.len() < head.outputs().min(2) {
        return f64::NAN;
    }
    let mean = |losses: &Vec<f64>| losses.iter().sum::<f64>() / losses.len() as f64;
    mean(&by_class.iter().map(mean).collect())
}

/// Each step of the solver as an epoch, and with the last those validation measures that are defined.
fn log(losses: Vec<f64>, validated: &Evaluation, head: &Head) -> Vec<Measure> {
    let mut log = Vec::new();
    for (epoch, value) in (1..).zip(losses) {
        log.push(Measure { epoch, name: "loss".to_owned(), value });
    }

    let epoch = log.len();
    let measured =
        ["balanced_accuracy", "auroc", "mae", "r2"].map(|own| (own, validated.value(own)));
    let loss = ("loss", validation_loss(validated.cases(), head));
    for (name, value) in measured.into_iter().chain([loss]) {
        if value.is_finite() {
            log.push(Measure { epoch, name: format!("validation_{name}"), value });
        }
    }
    log
}
