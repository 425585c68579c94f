//! Ids that seem to be one person's visits, and that a fold has on both sides. The split goes by id,
//! so it cannot keep them together.

use std::collections::{BTreeMap, BTreeSet};

use super::row::AuditRow;
use crate::base::error::Result;
use crate::catalog::ids;
use crate::engine::stage::Context;
use crate::eval::split::Role;
use crate::recording::Severity;
use crate::training::roles::Roles;
use crate::training::stored;

/// `None` if no ids look like that.
pub fn row(model: &str, context: &Context) -> Result<Option<AuditRow>> {
    let cohort = context.cohort;
    let folds = stored::rows(context.tables, model)?;
    let roles = Roles::new(&folds, cohort);

    let mut cohorts: BTreeMap<_, BTreeMap<&str, &str>> = BTreeMap::new();
    for (found, _) in cohort.usable() {
        cohorts.entry(&found.cohort).or_default().insert(found.id_in_cohort(), &found.subject);
    }

    let mut people = 0;
    let mut divided = Vec::new();
    for subject_of in cohorts.values() {
        for alike in ids::possible_visits(subject_of.keys().copied()) {
            let has_both_sides = |fold: usize| {
                let own = alike.iter().filter_map(|id| roles.in_fold(subject_of[id], fold));
                own.map(|role| role == Role::Test).collect::<BTreeSet<bool>>().len() > 1
            };
            people += 1;
            if (0..folds.len()).any(has_both_sides) {
                divided.push(alike);
            }
        }
    }

    let Some(example) = divided.first() else { return Ok(None) };
    let message = format!(
        "ids like `{}` and `{}` seem to be visits of one person, and {} of {people} such people are \
         on both sides of a split; if so, make the visit a `session` in `match`, and set \
         `labels.session` if its label differs",
        example[0],
        example[1],
        divided.len()
    );
    let row = AuditRow::new("visits", Severity::Warning, "subject", message);
    Ok(Some(AuditRow { people: Some(divided.len() as i32), ..row }))
}
