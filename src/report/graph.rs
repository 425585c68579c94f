//! The stages as boxes, each in the row below its deepest input.

use std::collections::{HashMap, HashSet};

use serde::Serialize;

use crate::pipeline::outline::StageOutline;

/// From one box to the next, in the units of `page.html`.
const COLUMN_WIDTH: usize = 176;
const ROW_HEIGHT: usize = 70;

#[derive(Default, Serialize)]
pub struct Layout<'a> {
    size: [usize; 2],
    /// Each box's centre, name and kind.
    boxes: Vec<([usize; 2], &'a str, &'a str)>,
    /// From centre to centre.
    edges: Vec<[[usize; 2]; 2]>,
}

#[derive(Clone, Copy)]
struct Cell {
    column: usize,
    row: usize,
}

impl Cell {
    fn centre(self) -> [usize; 2] {
        [self.column * COLUMN_WIDTH + COLUMN_WIDTH / 2, self.row * ROW_HEIGHT + ROW_HEIGHT / 2]
    }
}

/// `stages` have their inputs first.
pub fn layout(stages: &[StageOutline]) -> Layout<'_> {
    let mut layout = Layout::default();
    let mut placed: Vec<(&String, Cell)> = Vec::new();
    let mut ancestors: HashMap<&String, HashSet<&String>> = HashMap::new();
    // Of each row, the first column that is free.
    let mut free_columns: Vec<usize> = Vec::new();

    for stage in stages {
        // An input that another input rests on gets no edge of its own.
        let of_inputs = stage.inputs.iter().filter_map(|input| ancestors.get(input));
        let indirect: HashSet<&String> = of_inputs.flatten().copied().collect();
        let inputs: Vec<Cell> = placed
            .iter()
            .filter(|(name, _)| stage.inputs.contains(name) && !indirect.contains(name))
            .map(|(_, cell)| *cell)
            .collect();
        ancestors.insert(&stage.name, indirect.into_iter().chain(&stage.inputs).collect());

        let cell = place(&inputs, &mut free_columns);
        placed.push((&stage.name, cell));
        layout.edges.extend(inputs.iter().map(|input| [input.centre(), cell.centre()]));
        layout.boxes.push((cell.centre(), &stage.name, caption(stage)));
    }

    let columns = free_columns.iter().max().unwrap_or(&0);
    layout.size = [columns * COLUMN_WIDTH, free_columns.len() * ROW_HEIGHT];
    layout
}

/// Takes a cell for a box with these inputs.
fn place(inputs: &[Cell], free_columns: &mut Vec<usize>) -> Cell {
    let row = inputs.iter().map(|input| input.row + 1).max().unwrap_or(0);
    if free_columns.len() <= row {
        free_columns.resize(row + 1, 0);
    }

    // A box stays under its nearest input, so that longer edges pass beside it.
    let nearest = inputs.iter().filter(|input| input.row + 1 == row);
    let under = nearest.map(|input| input.column).min().unwrap_or(0);
    let column = free_columns[row].max(under);
    free_columns[row] = column + 1;
    Cell { column, row }
}

/// A classifier's model, and any other stage's kind.
fn caption(stage: &StageOutline) -> &str {
    match stage.settings["model"].as_str() {
        Some(model) if stage.kind == "train" => model,
        _ => &stage.kind,
    }
}
