//! One prediction for each window of a stored model's input.
//!
//! The driver decides for each recording which folds score it. The worker takes their mean.

use std::collections::{BTreeSet, HashMap};

use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};

use super::explanations::Sums;
use super::summary::Columns;
use crate::base::error::{Error, Result};
use crate::engine::cohort::{Cohort, Found};
use crate::engine::stage::{Context, Graph};
use crate::engine::tables::Site;
use crate::engine::target::{Target, Units};
use crate::engine::truths::Covariates;
use crate::engine::work::note::Note;
use crate::engine::work::worker::{Emit, Worker};
use crate::engine::work::{self, Commits};
use crate::lake::rows::Row;
use crate::lake::schema::{PredictionRow, split_key};
use crate::lake::table::Span;
use crate::recording::{Finding, Severity};
use crate::stages::train::Train;
use crate::stages::windows::Windows;
use crate::training::classifier::head::Head;
use crate::training::classifier::model::{Classifier, Model};
use crate::training::classifier::scored::{Scored, Scorer, ToScore, mean_of_folds};
use crate::training::profile::Profile;
use crate::training::roles::{PredictionRole, Roles, Scoring};
use crate::training::stored;
use crate::training::windows::Indexer;

pub fn classifier<'a>(graph: &'a Graph, name: &str) -> &'a Classifier {
    &graph.get::<Train>(name).expect("`check` lets only `train` stages be scored").model
}

/// A subject, and where labels are per visit, one of their visits.
type Lender<'a> = (&'a str, Option<&'a str>);

/// Whose recordings this one may pair up with.
pub fn lender<'a>(found: &'a Found, cohort: &Cohort) -> Lender<'a> {
    (&found.subject, found.session.as_deref().filter(|_| cohort.truths.per_visit))
}

/// For each lender, the units of the model's input that it may pair up; none for a model that does
/// not.
pub fn pairable<'a>(name: &str, context: &Context<'a>) -> HashMap<Lender<'a>, Units> {
    let model = classifier(context.graph, name);
    if !model.pairs_by_person() {
        return HashMap::new();
    }

    let files = context.cohort.files();
    let mut units: HashMap<Lender, Units> = HashMap::new();
    for (id, fingerprint) in context.tables.planned(model.input()) {
        units
            .entry(lender(files[id.as_str()], context.cohort))
            .or_default()
            .insert(id, fingerprint);
    }
    units
}

/// Brings a table of predictions to its target. `choose` says how a unit is scored, from its key
/// and how its subject would be.
pub fn predict(
    name: &str,
    context: &Context,
    target: &Target,
    choose: impl Fn(&str, Scoring) -> Scoring,
) -> Result<()> {
    let rows = stored::rows(context.tables, name)?;
    let model = classifier(context.graph, name);
    let brief = Brief {
        name: name.to_owned(),
        version: rows[0].version.clone(),
        model: serde_json::to_value(model)?,
        weights: rows.iter().map(|row| row.weights.clone()).collect(),
    };

    let profiles: Vec<Profile> =
        rows.iter().map(|row| serde_json::from_str(&row.profile)).collect::<Result<_, _>>()?;
    let roles = Roles::new(&rows, context.cohort);
    let pairs = Windows::behind(context.graph, model.input()).pairs(context);
    let pairable = pairable(name, context);

    let input = context.tables.get(model.input())?;
    let input = input.borrow();
    let spans = input.spans();
    let beside: Vec<_> =
        model.beside().iter().map(|table| context.tables.get(table)).collect::<Result<_>>()?;
    let beside: Vec<_> = beside.iter().map(|table| table.borrow()).collect();
    let beside: Vec<_> = beside.iter().map(|table| table.spans()).collect();
    let covariates = model.covariates();
    let others = |main: &Found, id: &str| -> Vec<Span> {
        let ids = pairable.get(&lender(main, context.cohort)).into_iter().flat_map(Units::keys);
        let stored = ids.filter(|other| *other != id).filter_map(|other| spans.get(other.as_str()));
        stored.filter(|span| !span.rows.is_empty()).cloned().collect()
    };

    // Readers have a model's old predictions until all its new ones are there.
    let replaces = !context.tables.change(target)?.stale.is_empty();
    let commits = if replaces { Commits::One } else { Commits::AsFinished };
    work::run_in::<Predictor>(commits, context.tables, name, target, brief, |key| {
        let (_, id) = split_key(key);
        let pair = &pairs[id];
        let (main, _) = pair.main;
        let Scoring { role, folds } = choose(key, roles.for_scoring(&main.subject));

        // With several folds, a recording is as usual as the kindest of them finds it.
        let flags_of = |&fold: &usize| -> Vec<String> {
            pair.recordings().flat_map(|usable| profiles[fold].flags(usable)).collect()
        };
        let flags = folds.iter().map(flags_of).min_by_key(Vec::len).unwrap_or_default();

        let others = others(main, id);
        let covariates =
            context.cohort.covariates_of(&main.subject, main.session.as_deref(), &covariates);
        let beside = beside.iter().map(|spans| spans[id].clone()).collect();
        let item = Item { rows: spans[id].clone(), beside, others, covariates, role, folds, flags };
        (item, spans[id].bytes.max(main.size))
    })
}

/// One recording to score.
#[derive(Serialize, Deserialize)]
pub struct Item {
    rows: Span,
    /// Its rows in the model's further inputs.
    beside: Vec<Span>,
    /// For a model that pairs by person, the subject's other recordings.
    others: Vec<Span>,
    covariates: Covariates,
    role: PredictionRole,
    folds: Vec<usize>,
    /// How the recording differs from those that the model was trained on.
    flags: Vec<String>,
}

impl Item {
    /// What the user should know about the recording's scores.
    fn finding(&self, scored: &[Scored], is_trained_elsewhere: bool) -> Option<Finding> {
        if scored.is_empty() && is_trained_elsewhere {
            let is_tested = self.role == PredictionRole::Test;
            let severity = if is_tested { Severity::Warning } else { Severity::Info };
            return Some(Finding::new(severity, "not_scored", "the outside predictions lack it"));
        }
        if scored.is_empty() {
            return Some(Finding::warning("not_scored", "it has no modality that the model reads"));
        }

        let of_windows = scored.iter().flat_map(|scored| &scored.flags);
        let flags: BTreeSet<&str> =
            self.flags.iter().chain(of_windows).map(String::as_str).collect();
        if self.role != PredictionRole::New || flags.is_empty() {
            return None;
        }

        let flags: Vec<&str> = flags.into_iter().collect();
        let message = format!("its scores are flagged: {}", flags.join("; "));
        Some(Finding::warning("unlike_training", message))
    }
}

#[derive(Serialize, Deserialize)]
pub struct Brief {
    name: String,
    version: String,
    /// A serialised [`Classifier`].
    model: serde_json::Value,
    /// Each fold's path.
    weights: Vec<String>,
}

pub struct Predictor {
    folds: Vec<(Box<dyn Scorer>, Head)>,
    is_trained_elsewhere: bool,
    indexer: Indexer,
    model: String,
    version: String,
}

impl Predictor {
    fn rows(&self, item: &Item, scored: Vec<Scored>) -> Vec<PredictionRow> {
        let scored_at = chrono::Utc::now();
        let fold = match item.folds[..] {
            [only] => Some(only as i32),
            _ => None,
        };

        let row = |Scored { window, outputs, flags, .. }| {
            let Columns { probability, value, class, probabilities } =
                Columns::new(&self.folds[0].1, &outputs);
            let flags = [&item.flags[..], &flags].concat().join("; ");
            PredictionRow {
                model: self.model.clone(),
                model_version: self.version.clone(),
                recording_id: window.recording_id,
                subject: window.subject,
                session: window.session,
                task: window.task,
                window_index: window.window_index,
                start_s: window.start_s,
                role: item.role.name().to_owned(),
                fold,
                probability,
                flags: (!flags.is_empty()).then_some(flags),
                scored_at,
                value,
                class,
                probabilities,
            }
        };
        scored.into_iter().map(row).collect()
    }
}

impl Worker for Predictor {
    const NAME: &str = "score";
    type Brief = Brief;
    type Item = Item;

    fn new(Brief { name, version, model, weights }: Brief, site: &Site) -> Result<Self> {
        let model = site.registry.restore::<dyn Model>(model)?;
        let restore = |path: &String| {
            let weights = stored::weights(&site.store, path)?;
            Ok((model.scorer(&weights, &site.device)?, Head::of(&weights)?))
        };
        let folds = weights.iter().map(restore).collect::<Result<_>>()?;
        let is_trained_elsewhere = model.is_trained_elsewhere();
        Ok(Self {
            folds,
            is_trained_elsewhere,
            indexer: Indexer::new(site.store.clone()),
            model: name,
            version,
        })
    }

    fn schema(&self) -> Result<SchemaRef> {
        Ok(PredictionRow::schema())
    }

    fn process(&self, item: &Item, emit: Emit) -> Result<Note> {
        let mut note = Note::default();
        if item.rows.rows.is_empty() && item.beside.iter().all(|span| span.rows.is_empty()) {
            return Ok(note);
        }

        let recording = ToScore {
            indexer: &self.indexer,
            rows: &item.rows,
            beside: &item.beside,
            others: &item.others,
            covariates: &item.covariates,
        };
        let folds = item.folds.iter().map(|&fold| &self.folds[fold]);
        let scored = mean_of_folds(folds.map(|(scorer, head)| (&**scorer, head)), &recording)?;
        if scored.iter().flat_map(|scored| &scored.outputs).any(|output| !output.is_finite()) {
            return Err(Error::input("unlike_training", "its values are too large for the model"));
        }

        note.findings.extend(item.finding(&scored, self.is_trained_elsewhere));
        if let Some(sums) = Sums::of(&scored) {
            note.set(&sums);
        }
        emit(PredictionRow::batch(&self.rows(item, scored)))?;
        Ok(note)
    }
}
