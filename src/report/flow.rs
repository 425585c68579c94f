//! Who was left after each step, by label, from the audit. Models that lost alike share a diagram.

use serde::Serialize;

use crate::audit::AuditRow;
use crate::base::error::Result;
use crate::lake::Lake;

#[derive(PartialEq, Serialize)]
struct Step {
    name: String,
    /// How many of each label are left, and how many were lost since the step before.
    labels: Vec<(String, i32, i32)>,
}

#[derive(Serialize)]
pub struct Flow {
    models: Vec<String>,
    steps: Vec<Step>,
}

pub fn diagrams(lake: &Lake, audit: &str) -> Result<Vec<Flow>> {
    if audit.is_empty() || lake.store.lacks_folder(audit) {
        return Ok(Vec::new());
    }
    let mut rows: Vec<AuditRow> = lake.table(audit)?.rows(|_| true)?;
    rows.retain(|row| row.kind == "flow");

    let mut flows: Vec<Flow> = Vec::new();
    for of_model in rows.chunk_by(|a, b| a.model == b.model) {
        let model = of_model[0].model.clone().unwrap_or_default();
        let steps = steps(of_model);
        match flows.iter_mut().find(|flow| flow.steps == steps) {
            Some(alike) => alike.models.push(model),
            None => flows.push(Flow { models: vec![model], steps }),
        }
    }
    Ok(flows)
}

/// Every step has a row for each label, in the same order.
fn steps(rows: &[AuditRow]) -> Vec<Step> {
    let mut steps: Vec<Step> = Vec::new();
    for of_step in rows.chunk_by(|a, b| a.name == b.name) {
        let label = |(at, row): (usize, &AuditRow)| {
            let left = row.people.unwrap_or(0);
            let before = steps.last().and_then(|step| step.labels.get(at));
            (row.stratum.clone().unwrap_or_default(), left, before.map_or(0, |own| own.1 - left))
        };
        let labels = of_step.iter().enumerate().map(label).collect();
        steps.push(Step { name: of_step[0].name.clone(), labels });
    }
    steps
}
