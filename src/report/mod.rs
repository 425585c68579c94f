//! `report`: a lake as one HTML page, without scripts and without anything to fetch.

mod chart;
mod curves;
mod graph;
mod methods;
mod signals;

use minijinja::{Environment, context};
use serde_json::Value;

use crate::base::error::{Error, Result};
use crate::lake::Lake;
use crate::lake::schema::{METRICS, PROBLEMS, RECORDINGS, SUBJECTS};
use crate::pipeline::outline::Outline;

/// The rows of a query; none if its table is not there.
fn rows(lake: &Lake, table: &str, sql: &str) -> Result<Vec<Value>> {
    if table.is_empty() || lake.store.lacks_folder(table) || lake.table(table)?.version().is_none()
    {
        return Ok(Vec::new());
    }
    crate::lake::sql::query(
        lake,
        &sql.replace("{}", &format!("\"{}\"", table.replace('"', ""))),
        None,
        1,
    )?
    .into_json()
}

const COHORT: &str = "SELECT modality, label, count(DISTINCT person) AS people, count(*) AS recordings, sum(duration_s) / 3600 AS hours \
    FROM {} JOIN (SELECT subject, person, label FROM subjects) USING (subject) WHERE status = 'ok' GROUP BY 1, 2 ORDER BY 1, 2 DESC NULLS LAST";
const PROBLEM_KINDS: &str = "SELECT severity, code, count(*) AS count, first_value(path ORDER BY path, message) AS path, \
    left(first_value(message ORDER BY path, message), 300) AS message FROM {} GROUP BY 1, 2 ORDER BY severity = 'info', 1, 3 DESC, 2";
const PEOPLE: &str = "SELECT count(DISTINCT person) AS people, count(DISTINCT person) FILTER (WHERE label = 1) AS positive, \
    count(DISTINCT person) FILTER (WHERE label = 0) AS negative FROM {}";

pub fn page(lake: &Lake) -> Result<String> {
    let outline = Outline::load(lake)?;
    let of_kind =
        |kind: &'static str| outline.stages.iter().filter(move |stage| stage.kind == kind);
    let each = |kind, ending: &str, sql: &str| {
        of_kind(kind)
            .map(|stage| rows(lake, &format!("{}{ending}", stage.name), sql))
            .collect::<Result<Vec<_>>>()
            .map(|all| all.concat())
    };
    let people = rows(lake, SUBJECTS, PEOPLE)?.pop().unwrap_or_default();
    let values = context! {
        methods => methods::paragraph(&outline, &people),
        graph => graph::layout(&outline.stages),
        name => outline.name,
        people,
        cohort => rows(lake, RECORDINGS, COHORT)?,
        problems => rows(lake, PROBLEMS, PROBLEM_KINDS)?,
        audit => rows(lake, &outline.audit[0], "SELECT * FROM {} WHERE stratum IS NULL")?,
        subgroups => rows(lake, &outline.audit[1], "SELECT * FROM {} WHERE kind = 'covariate' AND metric = 'auroc'")?,
        metrics => rows(lake, METRICS, "SELECT * FROM {} WHERE task IS NULL ORDER BY model")?,
        calibrated => each("calibrate", "_metrics", "SELECT * FROM {}")?,
        comparisons => each("compare", "", "SELECT * FROM {} WHERE level = 'subject' AND metric = 'auroc'")?,
        performance => curves::performance(lake, &each("calibrate", "", curves::TESTED)?)?,
        training => curves::training(lake)?,
        signals => signals::summary(lake, &outline)?,
    };
    // A template whose name ends in `.html` escapes every value.
    let mut templates = Environment::new();
    templates.add_filter("fixed", |value: Option<f64>, digits: Option<usize>| {
        value.map_or("–".to_owned(), |value| format!("{value:.*}", digits.unwrap_or(2)))
    });
    for (name, source) in [
        ("page.html", include_str!("page.html")),
        ("parts.html", include_str!("parts.html")),
        ("style.css", include_str!("style.css")),
    ] {
        templates.add_template(name, source).map_err(Error::failed)?;
    }
    templates
        .get_template("page.html")
        .and_then(|page| page.render(values))
        .map_err(|error| Error::failed(format!("{error:#}")))
}
