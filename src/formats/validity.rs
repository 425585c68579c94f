//! An eye tracker's own verdict on each sample: a flag, or a confidence from 0 to 1.

use super::text;
use crate::base::error::{Error, Result};
use crate::recording::Finding;

/// The least confidence of a sample that is kept, as Pupil Labs advises.
const CONFIDENT: f64 = 0.6;

/// Whether a heading is like `confidence`, `is_valid`, or Gazepoint's `BPOGV`.
pub fn is_heading(heading: &str) -> bool {
    let heading = text::fold(heading);
    ["valid", "confidence", "pogv"].iter().any(|part| heading.contains(part))
}

/// A cell as a number. One that is neither a number nor a flag gives infinity.
pub fn of_cell(cell: &str) -> f64 {
    match text::fold(cell).as_str() {
        "true" | "yes" | "valid" => 1.0,
        "false" | "no" | "invalid" => 0.0,
        _ if text::is_blank(cell) => f64::NAN,
        _ => text::number(cell).unwrap_or(f64::INFINITY),
    }
}

/// Whether each sample is lost, by the column that `columns.valid` names. One without a verdict is.
pub fn lost(heading: &str, verdicts: &[f64]) -> Result<Vec<bool>> {
    // Other scales, such as Tobii's codes up to 4, may run the other way.
    if verdicts.iter().any(|&verdict| verdict > 1.0) {
        let why = format!(
            "`{heading}`, which `columns.valid` names, is neither a flag nor a confidence from 0 to 1"
        );
        return Err(Error::input("missing_column", why));
    }
    Ok(verdicts.iter().map(|&verdict| verdict.is_nan() || verdict < CONFIDENT).collect())
}

/// The warning that a column which the source does not name tells good samples from lost ones.
pub fn unused(heading: &str, verdicts: &[f64]) -> Option<Finding> {
    let mut given = verdicts.iter().filter(|verdict| !verdict.is_nan());
    let is_mixed = given.clone().any(|&own| own < CONFIDENT) && given.any(|&own| own >= CONFIDENT);

    let message = format!(
        "`{heading}` seems to say which samples are valid, and is not read; \
         if it is 1 for the good ones, name it in `columns.valid`"
    );
    is_mixed.then(|| Finding::warning("unused_validity", message))
}
