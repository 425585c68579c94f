//! `report`: a lake as one HTML page, without scripts and without anything to fetch.

mod chart;
mod curves;
mod flow;
mod graph;
mod markers;
mod methods;
mod query;
mod scalp;
mod signals;
mod targets;

use minijinja::{Environment, context};
use serde_json::Value;

use self::query::rows;
use self::targets::Targets;
use crate::base::error::{Error, Result};
use crate::lake::Lake;
use crate::lake::schema::{METRICS, PROBLEMS, RECORDINGS, SUBJECTS};
use crate::pipeline::outline::Outline;

const PEOPLE: &str = "
    SELECT count(DISTINCT person) AS people,
           count(DISTINCT person) FILTER (WHERE label = 1) AS positive,
           count(DISTINCT person) FILTER (WHERE label = 0) AS negative,
           count(DISTINCT person) FILTER (WHERE label IS NOT NULL) AS labelled
    FROM {}";
const COHORT: &str = "
    SELECT modality, label, count(DISTINCT person) AS people, count(*) AS recordings,
           sum(duration_s) / 3600 AS hours
    FROM {} JOIN (SELECT subject, person, label FROM subjects) USING (subject)
    WHERE status = 'ok'
    GROUP BY 1, 2 ORDER BY 1, 2 DESC NULLS LAST";
const PROBLEM_KINDS: &str = "
    SELECT severity, code, count(*) AS count,
           first_value(path ORDER BY path, message) AS path,
           left(first_value(message ORDER BY path, message), 300) AS message
    FROM {}
    GROUP BY 1, 2 ORDER BY severity = 'info', 1, 3 DESC, 2";
const FINDINGS: &str = "SELECT * FROM {} WHERE stratum IS NULL";
const SUBGROUPS: &str = "SELECT * FROM {} WHERE kind = 'covariate' AND metric IN ('auroc', 'r')";
const OVERALL_METRICS: &str = "SELECT * FROM {} WHERE task IS NULL ORDER BY model";
const COMPARISONS: &str = "SELECT * FROM {} WHERE level = 'subject' AND metric IN ('auroc', 'mae')";

/// A template whose name ends in `.html` escapes every value.
const TEMPLATES: [(&str, &str); 4] = [
    ("page.html", include_str!("page.html")),
    ("parts.html", include_str!("parts.html")),
    ("markers.html", include_str!("markers/markers.html")),
    ("style.css", include_str!("style.css")),
];

pub fn page(lake: &Lake) -> Result<String> {
    let outline = Outline::load(lake)?;
    let [audit_table, subgroup_table] = &outline.audit;
    let of_stages = |kind: &str, table_suffix: &str, query: &str| -> Result<Vec<Value>> {
        let mut all = Vec::new();
        for stage in outline.stages_of_kind(kind) {
            all.extend(rows(lake, &format!("{}{table_suffix}", stage.name), query)?);
        }
        Ok(all)
    };

    let people = rows(lake, SUBJECTS, PEOPLE)?.pop().unwrap_or_default();
    let targets = Targets::of(lake, &outline)?;
    render(context! {
        methods => methods::paragraph(&outline, &people),
        graph => graph::layout(&outline.stages),
        name => outline.name,
        people,
        cohort => rows(lake, RECORDINGS, COHORT)?,
        problems => rows(lake, PROBLEMS, PROBLEM_KINDS)?,
        audit => rows(lake, audit_table, FINDINGS)?,
        subgroups => rows(lake, subgroup_table, SUBGROUPS)?,
        metrics => rows(lake, METRICS, OVERALL_METRICS)?,
        calibrated => of_stages("calibrate", "_metrics", "SELECT * FROM {}")?,
        comparisons => of_stages("compare", "", COMPARISONS)?,
        performance => curves::performance(lake, &of_stages("calibrate", "", curves::TESTED)?)?,
        markers => markers::summary(lake, &outline, &targets.groups)?,
        training => curves::training(lake)?,
        signals => signals::summary(lake, &outline, &targets.groups)?,
        flows => flow::diagrams(lake, audit_table)?,
        targets,
    })
}

fn render(values: minijinja::Value) -> Result<String> {
    let mut templates = Environment::new();
    templates.add_filter("fixed", fixed);
    for (name, source) in TEMPLATES {
        templates.add_template(name, source).map_err(Error::failed)?;
    }

    let page = templates.get_template("page.html").and_then(|page| page.render(values));
    page.map_err(|error| Error::failed(format!("{error:#}")))
}

/// A number with two decimals unless `digits` says otherwise, and a dash for null.
fn fixed(value: Option<f64>, digits: Option<usize>) -> String {
    match value {
        Some(value) => format!("{value:.*}", digits.unwrap_or(2)),
        None => "–".to_owned(),
    }
}
