//! Which of a recording's windows go into the same rows.

use indexmap::IndexMap;

use crate::features::Measures;
use crate::training::windows::{Ends, WindowKey, WindowRow};

/// One window, or all those of one task and kind of event.
pub struct Pool<'a> {
    /// That of its task's first window, so that a model takes a task's pools as one sample.
    pub key: WindowKey,
    pub event: Option<String>,
    pub windows: Vec<&'a (WindowRow, Ends)>,
}

/// In the order of their first windows.
pub fn pools<'a>(windows: &'a [(WindowRow, Ends)], measures: &Measures) -> Vec<Pool<'a>> {
    let mut first_of_task = IndexMap::new();
    let mut pools = IndexMap::new();
    for stored in windows {
        let (window, _) = stored;
        let alone = (!measures.is_pooled()).then_some(window.window_index);
        let first: &WindowRow = first_of_task.entry((alone, &window.task)).or_insert(window);

        let empty = || Pool { key: first.into(), event: window.event.clone(), windows: Vec::new() };
        pools
            .entry((alone, &window.task, &window.event))
            .or_insert_with(empty)
            .windows
            .push(stored);
    }
    pools.into_values().collect()
}
