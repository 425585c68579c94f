//! Task blocks: the stretches of a recording that its events mark out.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::settings::{Pattern, Seconds};
use crate::recording::Event;

/// Windows are cut only inside blocks, and take their block's task. A block lasts for its event's
/// duration, or else until the next start or end.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Blocks {
    /// The events that begin a block. The group `task` names it; without one, the whole description
    /// does.
    pub start: Option<Pattern>,
    /// In place of `start`, or beside it: each task with the events that begin its blocks, as in
    /// `{open: '^(2|4)$', closed: '^(1|3)$'}`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub tasks: BTreeMap<String, Pattern>,
    /// The events that end a block.
    pub end: Option<Pattern>,
    /// For markers that repeat all through a block: starts of one task at most this far apart are
    /// one block, up to the last of them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub join: Option<Seconds>,
}

#[derive(Debug, PartialEq)]
pub struct Block {
    pub start_s: f64,
    /// Infinite if nothing ends it.
    pub end_s: f64,
    pub task: Option<String>,
}

impl Blocks {
    /// The blocks among `events`, which are sorted by onset.
    pub fn find(&self, events: &[Event]) -> Vec<Block> {
        let mut blocks: Vec<Block> = Vec::new();
        for event in events {
            let started = self.started_by(event);
            if let Some(open) = blocks.last_mut().filter(|last| last.end_s.is_infinite())
                && (started.is_some() || self.is_end(event))
            {
                open.end_s = event.onset_s;
            }
            blocks.extend(started);
        }

        match self.join {
            Some(Seconds(gap_s)) => joined(&blocks, gap_s),
            None => blocks,
        }
    }

    fn task_of<'a>(&'a self, description: &'a str) -> Option<&'a str> {
        if let Some((task, _)) = self.tasks.iter().find(|(_, own)| own.0.is_match(description)) {
            return Some(task);
        }

        let groups = self.start.as_ref()?.0.captures(description)?;
        Some(groups.name("task").map_or(description, |task| task.as_str()))
    }

    fn started_by(&self, event: &Event) -> Option<Block> {
        let task = self.task_of(&event.description)?;
        let end_s =
            if event.duration_s > 0.0 { event.onset_s + event.duration_s } else { f64::INFINITY };
        Some(Block { start_s: event.onset_s, end_s, task: Some(task.to_owned()) })
    }

    fn is_end(&self, event: &Event) -> bool {
        self.end.as_ref().is_some_and(|end| end.0.is_match(&event.description))
    }
}

/// Each run of one task's starts, at most `gap_s` apart, as a block from the first to the last.
fn joined(blocks: &[Block], gap_s: f64) -> Vec<Block> {
    let runs = blocks.chunk_by(|a, b| a.task == b.task && b.start_s - a.start_s <= gap_s);
    let block = |run: &[Block]| Block {
        start_s: run[0].start_s,
        end_s: run[run.len() - 1].start_s,
        task: run[0].task.clone(),
    };
    runs.map(block).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_ends_with_its_duration_an_end_or_the_next_start() {
        let events = [
            (0.0, 0.0, "go rest"),
            (5.0, 0.0, "sync"),
            (10.0, 0.0, "go film"),
            (20.0, 0.0, "stop"),
            (30.0, 4.0, "go faces"),
            (40.0, 0.0, "go rest"),
        ];
        let events = events.map(|(onset_s, duration_s, text)| Event {
            onset_s,
            duration_s,
            description: text.into(),
        });

        let settings = Blocks {
            join: None,
            start: "^go (?<task>.+)".parse().ok(),
            tasks: BTreeMap::new(),
            end: "^stop".parse().ok(),
        };
        let blocks = settings.find(&events);

        let spans: Vec<_> = blocks
            .iter()
            .map(|block| (block.start_s, block.end_s, block.task.as_deref().unwrap()))
            .collect();
        assert_eq!(
            spans,
            [
                (0.0, 10.0, "rest"),
                (10.0, 20.0, "film"),
                (30.0, 34.0, "faces"),
                (40.0, f64::INFINITY, "rest")
            ]
        );
    }
}
