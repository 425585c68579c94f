//! The catalog as tables: `recordings`, `subjects` and `splits`.

use super::intake::Purpose;
use super::people;
use super::statements::Statements;
use crate::base::error::Result;
use crate::engine::cohort::{Catalogued, Cohort, Fault};
use crate::engine::tables::Tables;
use crate::lake::rows::Row;
use crate::lake::schema::{RECORDINGS, RecordingRow, SPLITS, SUBJECTS, SplitRow, SubjectRow};

/// Only what has changed is written.
pub fn write(
    tables: &Tables,
    cohort: &Cohort,
    statements: &Statements,
    purpose: Purpose,
) -> Result<()> {
    let write = !matches!(purpose, Purpose::Plan);

    let recordings: Vec<_> = cohort.recordings.iter().map(|one| recording(cohort, one)).collect();
    tables.overwrite_rows(RECORDINGS, &RecordingRow::batch(&recordings), "recording_id", write)?;

    let subjects: Vec<SubjectRow> = cohort.subjects.values().cloned().collect();
    tables.overwrite_rows(
        SUBJECTS,
        &people::table(&subjects, statements, &cohort.truths)?,
        "subject",
        write,
    )?;

    if let Purpose::Score(_) = purpose {
        return tables.plan_stored(SPLITS, |_| true);
    }
    let splits = splits(cohort);
    tables.overwrite(SPLITS, &splits, write, || Ok(SplitRow::batch(&splits)))
}

fn recording(cohort: &Cohort, recording: &Catalogued) -> RecordingRow {
    let Catalogued { found, scan, duplicate_of } = recording;
    let truth = cohort.truths.of(&found.subject, found.session.as_deref());
    let listed = RecordingRow {
        recording_id: found.id.clone(),
        subject: found.subject.clone(),
        session: found.session.clone(),
        task: found.task.clone(),
        run: found.run.clone(),
        modality: found.modality.name().to_owned(),
        path: found.path.clone(),
        cohort: found.cohort.clone(),
        target_value: truth.filter(|_| !cohort.truths.are_plain()),
        status: "failed".to_owned(),
        ..RecordingRow::default()
    };
    let Some(scan) = scan else { return listed };

    RecordingRow {
        format: Some(scan.format.clone()),
        content_hash: Some(scan.content_hash.clone()),
        channels: Some(scan.channels.len() as i32),
        channel_names: Some(scan.channels.clone()),
        rate_hz: Some(scan.rate_hz),
        duration_s: Some(scan.duration_s),
        amplitude_uv: scan.amplitude_uv,
        missing: Some(scan.missing),
        status: if duplicate_of.is_some() { "duplicate" } else { "ok" }.to_owned(),
        duplicate_of: duplicate_of.map(|first| cohort.recordings[first].found.id.clone()),
        bad_channels: Some(scan.with(Fault::Marked)),
        flat_channels: Some(scan.with(Fault::Flat)),
        noisy_channels: Some(scan.with(Fault::Noisy)),
        clipped_channels: Some(scan.with(Fault::Clipped)),
        mains_hz: scan.mains_hz,
        device: scan.device.clone(),
        ..listed
    }
}

fn splits(cohort: &Cohort) -> Vec<SplitRow> {
    let mut rows = Vec::new();
    for (fold, roles) in (0..).zip(cohort.folds.iter().flatten()) {
        for SubjectRow { subject, person, .. } in cohort.subjects.values() {
            if let Some(role) = roles.get(person) {
                rows.push(SplitRow { fold, subject: subject.clone(), role: role.name().into() });
            }
        }
    }
    rows
}
