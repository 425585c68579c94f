//! The catalog, which comes before every stage: which files there are, who they are of, and the
//! split.
//!
//! `listing` finds the files, `absence` keeps those that are missing, [`scan`] reads each new one once, `statements`, `people` and `truths` turn
//! subjects into labelled persons, and `split` gives those their roles. Copies of one recording make
//! their subjects one person, so no copy can reach the other side of a split.

mod absence;
pub mod arrivals;
pub mod codes;
mod flatlines;
mod forgotten;
pub mod ids;
mod intake;
pub mod labels;
mod listing;
pub mod opener;
mod people;
pub mod quality;
pub mod scan;
mod split;
mod statements;
mod tables;
mod texts;
mod truths;

use std::collections::BTreeSet;

pub use self::absence::{Absence, cannot_read};
pub use self::forgotten::{Blocklist, is_distinctive, subject_digest};
use self::intake::Intake;
pub use self::intake::{Purpose, Survey};
use self::labels::Labels;
pub use self::people::column_name;
use self::statements::Statements;
use crate::base::error::Result;
use crate::engine::cohort::{Cohort, Found};
use crate::engine::sources::Sources;
use crate::engine::tables::Tables;
use crate::eval::endpoint::{Endpoint, LabelKind};
use crate::eval::split::Split;
use crate::lake::schema::FORGOTTEN;

pub struct Catalog<'a> {
    pub sources: &'a Sources,
    pub labels: &'a [Labels],
    /// Whether a model predicts the score itself, even where a threshold makes labels of it.
    pub wants_scores: bool,
    pub split: &'a Split,
    pub seed: u64,
    /// While an interrupted fit is resumed, the ids of the recordings that it began with.
    pub begun_with: Option<&'a BTreeSet<String>>,
}

impl Catalog<'_> {
    /// Lists the sources, and compares them with the lake. Nothing is written.
    pub fn survey(&self, tables: &Tables, purpose: Purpose, absence: &Absence) -> Result<Survey> {
        Survey::of(self.sources, tables, purpose, absence)
    }

    /// Reads what is new in the sources, and brings `recordings`, `subjects` and `splits` up to date.
    pub fn build(&self, tables: &Tables, purpose: Purpose, survey: Survey) -> Result<Cohort> {
        let is_late = |id: &String| self.begun_with.is_some_and(|begun| !begun.contains(id));
        let Intake { recordings, missing, mut problems, changes } =
            survey.take_in(self.sources, tables, purpose, &is_late)?;

        let readable = recordings.iter().filter(|recording| recording.scan.is_some());
        let readable: Vec<&Found> = readable.map(|recording| &recording.found).collect();
        let anyone_forgotten = tables.get(FORGOTTEN)?.borrow().units().next().is_some();
        let unreadable = recordings.iter().filter(|recording| recording.scan.is_none());
        let unreadable: Vec<&Found> = unreadable.map(|recording| &recording.found).collect();
        let mut statements =
            Statements::read(self.labels, &readable, &unreadable, anyone_forgotten, &mut problems)?;
        texts::drop_from_covariates(self.sources, &mut statements);
        let mut subjects = people::subjects(&recordings, &statements, &mut problems);
        let truths = truths::resolve(&mut subjects, &readable, &statements, &mut problems);

        let mut scores = None;
        if self.wants_scores && truths.endpoint == Endpoint::Binary {
            let as_score = |own: &Labels| Labels { target: LabelKind::Score, ..own.clone() };
            let labels: Vec<Labels> = self.labels.iter().map(as_score).collect();
            // What is amiss with the sheet has been said above.
            let stated = Statements::read(
                &labels,
                &readable,
                &unreadable,
                anyone_forgotten,
                &mut Vec::new(),
            )?;
            scores = Some(truths::resolve_scores(&subjects, &readable, &stated, &mut problems));
        }

        let late =
            readable.iter().map(|found| &found.id).filter(|id| is_late(id)).cloned().collect();
        let mut cohort = Cohort {
            recordings,
            subjects,
            truths,
            covariates: people::covariates(&statements),
            folds: Ok(Vec::new()),
            held_out: Vec::new(),
            late,
            missing,
            problems,
            changes,
            with_scores: None,
        };
        split::assign(&mut cohort, self.split, self.seed);
        cohort.with_scores = scores.map(|truths| Box::new(Cohort { truths, ..cohort.clone() }));

        tables::write(tables, &cohort, &statements, purpose)?;
        Ok(cohort)
    }
}
