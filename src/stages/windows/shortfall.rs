//! Says where sound that shares the clock of another recording does not fill that one's windows.
//!
//! Like the coverage table it is made from the notes of the stored windows, and no file is read for it.

use super::coverage::Accounts;
use super::ledger::{Status, spans};
use super::settings::Windows;
use crate::base::error::Result;
use crate::engine::cohort::Problem;
use crate::engine::stage::Context;
use crate::engine::work::note::Noted;
use crate::recording::Finding;

/// Less than this is rounding.
const TOLERANCE_S: f64 = 1e-3;

/// A problem for each such sound, with the name of its `windows` stage.
pub fn problems<'a>(context: &Context<'a>) -> Result<Vec<(&'a str, Problem)>> {
    let mut problems = Vec::new();
    for (name, stage) in &context.graph.stages {
        let Some(windows) = stage.downcast::<Windows>() else { continue };
        let Some(offset) = windows.audio_offset else { continue };

        let pairs = windows.pairs(context);
        for unit in context.tables.get(name)?.borrow().units() {
            let Some(pair) = pairs.get(unit.key.as_str()) else { continue };
            let Some(((audio, scan), accounts)) = pair.audio.zip(Accounts::of_unit(unit)) else {
                continue;
            };
            let (main, _) = pair.main;
            let account = accounts.0.get(&main.modality).map_or(&[][..], Vec::as_slice);

            let from_s = -offset.0;
            let to_s = from_s + scan.duration_s;
            let mut in_windows = spans(account).filter(|(status, _)| *status == Status::Window);
            if in_windows
                .any(|(_, own)| own.start < from_s - TOLERANCE_S || own.end > to_s + TOLERANCE_S)
            {
                let message = format!(
                    "it lasts from {:.1} s to {to_s:.1} s of `{}`, and the windows that it does not \
                     fill have no sound",
                    from_s + 0.0,
                    main.path
                );
                problems
                    .push((name.as_str(), audio.problem(Finding::warning("short_sound", message))));
            }
        }
    }
    Ok(problems)
}
