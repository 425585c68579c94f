//! The text in which Curry keeps parameters, labels and events: named blocks, each of keys or of
//! lines.

use std::collections::HashMap;

use crate::formats::text;

#[derive(Default)]
pub struct Blocks {
    /// Of the blocks of keys, in their order.
    pub names: Vec<String>,
    /// By block and key.
    values: HashMap<(usize, String), String>,
    positions: HashMap<String, usize>,
    lists: HashMap<String, Vec<String>>,
    /// Whether the text ends inside a list, whose last line is then left out.
    pub is_cut: bool,
}

/// Older files write `NUM_SAMPLES` for `NumSamples`.
fn plain(key: &str) -> String {
    key.trim().replace('_', "").to_lowercase()
}

/// A line's first two words, such as `LABELS` and `START_LIST`.
fn heading(line: &str) -> Option<(&str, &str)> {
    let mut words = line.split_whitespace();
    words.next().zip(words.next())
}

impl Blocks {
    pub fn parse(content: &str) -> Self {
        let mut blocks = Self::default();
        let mut current = None;
        let mut lines = content.lines();
        while let Some(line) = lines.next() {
            match (heading(line), line.split_once('='), current) {
                (Some((name, "START_LIST")), ..) => blocks.add_list(name, &mut lines),
                (Some((name, "START")), ..) => {
                    current = Some(blocks.names.len());
                    blocks.positions.entry(name.to_owned()).or_insert(blocks.names.len());
                    blocks.names.push(name.to_owned());
                }
                (_, Some((key, value)), Some(block)) => {
                    blocks.values.insert((block, plain(key)), value.trim().to_owned());
                }
                _ => {}
            }
        }
        blocks
    }

    fn add_list(&mut self, name: &str, lines: &mut std::str::Lines) {
        let mut list = Vec::new();
        self.is_cut = true;
        for line in lines {
            if heading(line) == Some((name, "END_LIST")) {
                self.is_cut = false;
                break;
            }
            list.push(line.trim().to_owned());
        }

        if self.is_cut {
            list.pop();
        }
        self.lists.insert(name.to_owned(), list);
    }

    /// Empty if it is not there.
    pub fn text(&self, block: &str, key: &str) -> &str {
        let value = self.positions.get(block).and_then(|&at| self.values.get(&(at, plain(key))));
        value.map_or("", String::as_str)
    }

    pub fn number(&self, block: &str, key: &str) -> Option<f64> {
        text::number(self.text(block, key))
    }

    pub fn list(&self, name: &str) -> Option<&[String]> {
        self.lists.get(name).map(Vec::as_slice)
    }
}
