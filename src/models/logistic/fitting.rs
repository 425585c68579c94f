//! Fits the regression in one fold. Each person counts once, however many windows they have, so that
//! `c` means the same for short and long recordings.

use std::collections::BTreeSet;
use std::sync::Arc;

use rayon::prelude::*;

use super::regression::{Block, Regression};
use super::settings::Logistic;
use super::wide::{Cell, Reading, Wide, arrange};
use crate::base::error::{Error, Result};
use crate::engine::stage::Context;
use crate::eval::metrics;
use crate::eval::split::Role;
use crate::nn::weights::Weights;
use crate::training::classifier::model::labelled_spans;
use crate::training::fit::Measure;
use crate::training::people::People;
use crate::training::spool::{Spool, Ticket};
use crate::training::step::balanced_weights;

/// A recording whose values wait in the spool.
struct Spooled<'a> {
    subject: &'a str,
    /// Shared by consecutive recordings that have the same ones.
    cells: Arc<Vec<Cell>>,
    ticket: Ticket,
    windows: usize,
}

/// The labelled people's rows. Folds that read the same share them.
pub struct Fitting<'a> {
    settings: &'a Logistic,
    pub readings: Vec<Reading>,
    recordings: Vec<Spooled<'a>>,
    spool: Spool,
}

impl<'a> Fitting<'a> {
    pub fn new(
        settings: &'a Logistic,
        context: &Context<'a>,
        readings: Vec<Reading>,
    ) -> Result<Self> {
        let spool = Spool::new()?;
        let store = &context.tables.lake.store;
        let mut tables = Vec::new();
        for input in settings.input.iter() {
            tables.push(labelled_spans(context, input)?);
        }
        let subject_of = context.cohort.subject_of();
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
                recordings.push(Spooled {
                    subject: subject_of[id.as_str()],
                    cells,
                    ticket: spool.push(&wide.values)?,
                    windows: wide.windows.len(),
                });
            }
        }
        Ok(Self { settings, readings, recordings, spool })
    }

    pub fn fit(&self, people: &People) -> Result<Weights> {
        let Logistic { input, c, balance, .. } = self.settings;
        let train = self.with_role(people, Role::Train);
        people.require_both_classes(train.iter().map(|recording| recording.subject), &input[0])?;
        let layout = layout(&train, people);
        if layout.is_empty() {
            return Err(Error::failed("no training recording has any of the chosen channels"));
        }

        let blocks = blocks(&train, people, *balance);
        let rows = |at: usize| self.rows(train[at], &layout);
        let (regression, losses) = Regression::fit(layout.len(), *c, &blocks, &rows)?;

        let mut validated = Vec::new();
        for recording in self.with_role(people, Role::Validation) {
            let label = people.label(recording.subject);
            for row in self.rows(recording, &layout)?.chunks_exact(layout.len()) {
                let probability = regression.probability(row).into();
                validated.push(metrics::Scored { person: 0, label, probability });
            }
        }
        let weights =
            regression.to_weights().with("cells", &layout).with("readings", &self.readings);
        Ok(weights.with("log", &log(losses, &validated)))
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

/// Each person's windows together weigh 1, or with `balance` the weight of their class.
fn blocks(train: &[&Spooled], people: &People, balance: bool) -> Vec<Block> {
    let (person_of, persons) = people.numbered(train.iter().map(|recording| recording.subject));
    let mut windows = vec![0; persons];
    let mut is_positive = vec![false; persons];
    for recording in train {
        let person = person_of[recording.subject] as usize;
        windows[person] += recording.windows;
        is_positive[person] = people.label(recording.subject);
    }

    let positive = is_positive.iter().filter(|&&label| label).count();
    let class_weights =
        if balance { balanced_weights([persons - positive, positive]) } else { [1.0; 2] };
    let block = |recording: &&Spooled| {
        let person = person_of[recording.subject] as usize;
        let label = is_positive[person];
        Block {
            label,
            weight: f64::from(class_weights[usize::from(label)]) / windows[person] as f64,
        }
    };
    train.iter().map(block).collect()
}

/// Each step of the solver as an epoch, and with the last those validation measures that are defined.
fn log(losses: Vec<f64>, validated: &[metrics::Scored]) -> Vec<Measure> {
    let mut log = Vec::new();
    for (epoch, value) in (1..).zip(losses) {
        log.push(Measure { epoch, name: "loss".to_owned(), value });
    }

    let epoch = log.len();
    let measured = metrics::NAMES.into_iter().zip(metrics::values(validated)).take(2);
    for (name, value) in measured.chain([("loss", metrics::balanced_log_loss(validated))]) {
        if value.is_finite() {
            log.push(Measure { epoch, name: format!("validation_{name}"), value });
        }
    }
    log
}
