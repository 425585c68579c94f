//! What `plan`, `run` and `score` print of a pass. Long lists are cut, with a word on which table
//! has them whole.

use std::collections::BTreeSet;

use super::output::{TextTable, say};
use crate::audit::AuditRow;
use crate::base::error::Result;
use crate::lake::schema::{MetricRow, ProblemRow};
use crate::pipeline::run::{Outcome, RecordingCounts};

const SHOWN_FINDINGS: usize = 8;

pub fn print_plan(outcome: &Outcome) -> Result<()> {
    let mut table = TextTable::new(["stage", "kind", "action", "why", "whole size, estimated"]);
    for (row, size) in outcome.stages.iter().zip(&outcome.sizes) {
        let action = match row.outcome.as_str() {
            "ran" => format!("run ({})", row.computed),
            _ => "reuse".to_owned(),
        };
        table.push([&row.stage, &row.kind, &action, &row.reason, size]);
    }
    say(format!("{}\n\n{table}", cohort_line(outcome)))?;

    print_resumed(outcome)?;
    if !outcome.discards.is_empty() {
        say(format!("\nA run would throw away\n  {}", outcome.discards.join("\n  ")))?;
    }
    Ok(())
}

fn print_resumed(outcome: &Outcome) -> Result<()> {
    let Some((stage, late @ 1..)) = &outcome.resumed else { return Ok(()) };
    say(format!(
        "\nThe interrupted fit of `{stage}` goes on with the recordings that it began with. \
         {late} have arrived since: this run scores them, and the next fits on them every stage \
         without `keep: true`."
    ))
}

pub fn print_pass(outcome: &Outcome) -> Result<()> {
    let mut table = TextTable::new(["stage", "outcome", "computed", "seconds", "why"]);
    for row in &outcome.stages {
        let seconds = format!("{:.1}", row.duration_s);
        table.push([&row.stage, &row.outcome, &row.computed.to_string(), &seconds, &row.reason]);
    }
    say(format!("{table}\n\n{}\n{}", cohort_line(outcome), problem_lines(outcome)))?;

    print_resumed(outcome)?;
    for columns in [OF_LABELS, OF_SCORES] {
        if let Some(table) = metrics_table(&outcome.metrics, columns) {
            say(format!("\n{table}"))?;
        }
    }
    if !outcome.audit.is_empty() {
        say(format!("\n{}", audit_lines(&outcome.audit)))?;
    }
    Ok(())
}

/// A scheduled pass, for the log.
pub fn one_line(outcome: &Outcome) -> String {
    let ran = outcome.stages.iter().filter(|row| row.outcome == "ran");
    let computed: Vec<String> = ran.map(|row| format!("{} {}", row.stage, row.computed)).collect();
    let work = if computed.is_empty() {
        "nothing new".to_owned()
    } else {
        format!("computed {}", computed.join(", "))
    };
    format!("pass done: {work}; {} files skipped", skipped_files(outcome))
}

pub fn skipped_files(outcome: &Outcome) -> usize {
    let errors = outcome.problems.iter().filter(|row| row.severity == "error");
    errors.map(|row| (&row.cohort, &row.path)).collect::<BTreeSet<_>>().len()
}

fn cohort_line(outcome: &Outcome) -> String {
    let RecordingCounts { used, duplicates, failed, missing } = outcome.recordings;
    let all = used + duplicates + failed;
    let people = outcome.people;
    let kept = if missing > 0 { format!("; {missing} of them are missing") } else { String::new() };
    format!(
        "{all} recordings of {people} people: {used} ok, {duplicates} duplicates, {failed} \
         failed{kept}"
    )
}

fn problem_lines(outcome: &Outcome) -> String {
    let with = |severity: &'static str| {
        outcome.problems.iter().filter(move |row| row.severity == severity)
    };

    let mut lines = format!(
        "{} files skipped, {} warnings, {} notes (all are in the `problems` table)",
        skipped_files(outcome),
        with("warning").count(),
        with("info").count()
    );
    for row in with("error").chain(with("warning")).take(SHOWN_FINDINGS) {
        let ProblemRow { severity, code, path, message, .. } = row;
        let cohort = row.cohort.as_ref().map(|name| format!("{name}: ")).unwrap_or_default();
        lines += &format!("\n  {severity} ({code}): {cohort}{path}: {message:.200}");
    }
    lines
}

/// Two metrics, each with its heading.
type Columns = [(&'static str, &'static str); 2];

const OF_LABELS: Columns =
    [("auroc", "AUROC (95 % CI)"), ("balanced_accuracy", "balanced accuracy (95 % CI)")];
const OF_SCORES: Columns = [("mae", "MAE (95 % CI)"), ("r2", "R² (95 % CI)")];

/// Of the models that have these metrics, if any do.
fn metrics_table(metrics: &[MetricRow], columns: Columns) -> Option<TextTable> {
    let [(first, first_heading), (second, second_heading)] = columns;
    let mut table = TextTable::new(["model", "level", "people", first_heading, second_heading]);

    let overall: Vec<&MetricRow> = metrics.iter().filter(|row| row.task.is_none()).collect();
    let groups = overall.chunk_by(|a, b| a.model == b.model && a.level == b.level);
    let mut groups = groups.filter(|rows| rows.iter().any(|row| row.metric == first)).peekable();
    groups.peek()?;
    for rows in groups {
        let estimate = |metric: &str| {
            let row = rows.iter().find(|row| row.metric == metric)?;
            Some(format!("{:.3} ({:.3} to {:.3})", row.value?, row.ci_low?, row.ci_high?))
        };
        table.push([
            &rows[0].model,
            &rows[0].level,
            &rows[0].people.to_string(),
            &estimate(first).unwrap_or_default(),
            &estimate(second).unwrap_or_default(),
        ]);
    }
    Some(table)
}

fn audit_lines(audit: &[AuditRow]) -> String {
    let findings: Vec<&AuditRow> = audit.iter().filter(|row| row.severity != "info").collect();

    let mut lines = format!(
        "audit: {} of {} checks call for attention (all are in the `audit` table)",
        findings.len(),
        audit.len()
    );
    for row in findings.iter().take(SHOWN_FINDINGS) {
        lines += &format!("\n  {} ({}): {:.300}", row.severity, row.kind, row.message);
    }
    lines
}
