//! A pass of `score`: the catalog, then the models that are scored aside, then the lake's stages.
//!
//! Nothing is fitted. What fails costs only what depends on it, and the pass fails at its end.

use std::collections::HashSet;
use std::time::Instant;

use super::Pipeline;
use super::current::Current;
use super::pass::Pass;
use super::rescore::{self, Arrangement, Aside, OTHERS};
use super::run::{Command, Outcome, Resources, order};
use crate::base::error::{Error, Result};
use crate::catalog::{Absence, Purpose, cannot_read};
use crate::engine::cohort::Cohort;
use crate::engine::stage::{Context, Graph, Output};
use crate::engine::tables::Tables;
use crate::lake::SCORING_FOLDER;
use crate::lake::schema::{
    EVENTS, METRICS, MODELS, PREDICTIONS, RECORDINGS, SUBJECT_PREDICTIONS, SUBJECTS, TRAINING_LOG,
    split_key,
};
use crate::stages::calibrate::Calibrate;
use crate::stages::compare::Compare;
use crate::stages::score::Score;
use crate::stages::sql::Sql;

pub fn pass(
    written: &Pipeline,
    tables: &Tables,
    resources: &Resources,
    prune: bool,
) -> Result<Outcome> {
    let Current { pipeline, outline, is_migrated, absence } = Current::of(written, tables, prune)?;
    tables.read(&pipeline.own_tables())?;
    let Arrangement { graph, needed, barred, aside, failures } =
        Arrangement::of(&pipeline.graph, &written.graph, &outline, tables)?;

    let mut pass = Pass::new(Command::Score { prune }, &pipeline.name);
    let clock = Instant::now();
    let purpose = Purpose::Score(&pipeline.arrivals);
    let catalog = pipeline.catalog(&graph.sources, None);
    let survey = catalog.survey(tables, purpose, &absence)?;
    if is_migrated {
        outline.store(&tables.lake)?;
    }
    let cohort = catalog.build(tables, purpose, survey)?;
    pass.record_catalog(&cohort, clock.elapsed());
    pass.failures = failures;

    let peers = resources.peers;
    let context =
        Context { tables, graph: &graph, cohort: &cohort, seed: pipeline.seed, refit: &[], peers };
    let result = Pass::require_recordings(&cohort).and_then(|()| {
        for group in &aside {
            let result = score_aside(&mut pass, group, &pipeline, &context);
            pass.tolerate(result)?;
        }
        take_stages(&mut pass, &context, &needed, &barred)
    });
    pass.finish(&context, result)?;

    if aside.is_empty() {
        tables.lake.store.delete_folder(SCORING_FOLDER)?;
    }
    // The audit is of all models together, each with the lake's preparation.
    let scored = rescore::with_predictions(tables)?;
    if pass.failures.is_empty() && !others(&graph).iter().any(|model| scored.contains(model)) {
        pass.outcome.audit = pipeline.audit.record(&context, true)?;
    }
    pass.into_outcome()
}

/// The models that a graph does not score.
fn others(graph: &Graph) -> &[String] {
    graph.get::<Score>(OTHERS).map_or(&[], |score| &score.models)
}

/// Nothing is fitted, so the tables of models count as they are stored.
fn plan_models(context: &Context) -> Result<()> {
    let Context { tables, graph, .. } = context;
    for (table, owner) in graph.side_tables() {
        if graph.stages[owner].is_fitted() || owner == OTHERS {
            tables.plan_stored(&table, |_| true)?;
        }
    }
    [MODELS, TRAINING_LOG].into_iter().try_for_each(|table| tables.plan_stored(table, |_| true))
}

/// Takes the `needed` stages, and keeps the others current: those that have a table, the settings
/// that it was made with, and current inputs.
fn take_stages(
    pass: &mut Pass,
    context: &Context,
    needed: &[String],
    barred: &[String],
) -> Result<()> {
    let Context { tables, graph, .. } = *context;
    plan_models(context)?;
    let is_others = |key: &str| others(graph).iter().any(|model| model == split_key(key).0);
    for table in [PREDICTIONS, SUBJECT_PREDICTIONS, METRICS] {
        tables.plan_stored(table, is_others)?;
    }

    let mut left_out: HashSet<&str> = HashSet::new();
    let order = order(graph, None)?;
    for name in &order {
        let stage = &graph.stages[name];
        if stage.is_fitted() || name == OTHERS {
            continue;
        }

        // A query can take the other models' predictions as they are stored.
        let lineage = graph.lineage([name]).unwrap_or_default();
        let is_out = |input: &String| left_out.contains(&**input) || barred.contains(input);
        let is_needed = needed.contains(name);
        let waits = if is_needed {
            lineage.iter().any(|input| needed.contains(input) && left_out.contains(&**input))
        } else if stage.is::<Sql>() {
            stage.inputs(graph).iter().any(|input| input != OTHERS && is_out(input))
        } else {
            lineage.iter().any(is_out)
        };
        if waits || !is_needed && !tables.get(name)?.borrow().exists() {
            left_out.insert(name);
            continue;
        }

        let result = pass.prepare(name, context).and_then(|work| {
            // The fingerprint of a model's table begins with that model's version, which `score`
            // must follow. What is made of the predictions must follow those, also where an earlier
            // release made it otherwise.
            let follows = stage.output() == Output::TableOfModel
                || stage.is::<Calibrate>()
                || stage.is::<Compare>();
            let is_changed = work.changes[0].settings_changed && !follows;
            if is_changed && !is_needed {
                left_out.insert(name);
                return Ok(());
            }
            if let Some(weights) = stage.pretrained().filter(|_| is_changed) {
                return Err(Error::failed(format!(
                    "`{weights}` is not what `{name}` was computed with, and the stored models mean \
                     nothing on other vectors; put it back, or train them anew with `neurolake run`"
                )));
            }
            pass.take(work, context)
        });
        if result.is_err() {
            left_out.insert(name);
        }
        pass.tolerate(result)?;
    }
    Ok(())
}

/// Scores a group of models. Only the people whose predictions are due are prepared for them.
fn score_aside(pass: &mut Pass, group: &Aside, pipeline: &Pipeline, main: &Context) -> Result<()> {
    let graph = &group.graph;
    let mut preparation = order(graph, Some(&group.scorer))?;
    preparation.retain(|name| graph.stages[name].has_table());

    let mut own_tables = preparation.clone();
    let of_preparation = graph.side_tables().filter(|(_, owner)| preparation.contains(owner));
    own_tables.extend(of_preparation.map(|(table, _)| table));
    if group.has_own_catalog {
        own_tables.extend([EVENTS, RECORDINGS, SUBJECTS].map(str::to_owned));
    }
    let tables = &main.tables.aside(&format!("{SCORING_FOLDER}/{}", group.id), &own_tables);

    let own_cohort = if group.has_own_catalog {
        require_present(main.cohort, |_| true)?;
        let purpose = Purpose::Score(&pipeline.arrivals);
        let catalog = pipeline.catalog(&graph.sources, None);
        let survey =
            catalog.survey(tables, purpose, &Absence { prune: true, ..Absence::default() })?;
        Some(catalog.build(tables, purpose, survey)?)
    } else {
        None
    };
    let cohort = own_cohort.as_ref().unwrap_or(main.cohort);
    let context = &Context { tables, graph, cohort, ..*main };

    plan_models(context)?;
    let due = due_subjects(&preparation, &group.scorer, context)?;
    require_present(cohort, |subject| due.contains(subject))?;

    let subject_of = cohort.subject_of();
    let is_due = |key: &str| subject_of.get(key).is_none_or(|subject| due.contains(subject));
    for name in preparation.iter().filter(|_| !due.is_empty()) {
        let work = pass.prepare_some(name, context, is_due)?;
        pass.take(work, context)?;
    }

    let work = pass.prepare(&group.scorer, context)?;
    pass.take(work, context)
}

/// Fingerprints need no rows, so the preparation is only planned to find who lacks predictions.
fn due_subjects<'a>(
    preparation: &[String],
    scorer: &str,
    context: &Context<'a>,
) -> Result<HashSet<&'a str>> {
    let Context { tables, graph, cohort, .. } = *context;
    for name in preparation {
        for target in graph.stages[name].targets(name, context)? {
            tables.plan(&target.table, target.units);
        }
    }

    let subject_of = cohort.subject_of();
    let mut due = HashSet::new();
    for target in graph.stages[scorer].targets(scorer, context)? {
        if target.table == PREDICTIONS {
            let keys = tables.change(&target)?.missing;
            due.extend(keys.iter().map(|key| subject_of[split_key(key).1]));
        }
    }
    Ok(due)
}

/// Fails if any of these subjects has a missing recording.
fn require_present(cohort: &Cohort, is_read: impl Fn(&str) -> bool) -> Result<(), Error> {
    let all = cohort.recordings.iter().map(|recording| &recording.found);
    let missing: Vec<_> =
        all.filter(|found| cohort.missing.contains(&found.id) && is_read(&found.subject)).collect();
    missing.first().map_or(Ok(()), |first| Err(cannot_read(first, missing.len())))
}
