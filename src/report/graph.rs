//! The stages as boxes, each in the row below its deepest input.

use std::collections::{HashMap, HashSet};

use serde::Serialize;

use crate::pipeline::outline::Outlined;

/// From one box to the next, in the units of `page.html`.
const PITCH: [usize; 2] = [176, 70];

#[derive(Default, Serialize)]
pub struct Layout<'a> {
    size: [usize; 2],
    /// Each box's centre, name and kind.
    boxes: Vec<([usize; 2], &'a str, &'a str)>,
    edges: Vec<[[usize; 2]; 2]>,
}

pub fn layout(stages: &[Outlined]) -> Layout<'_> {
    let (mut layout, mut filled) = (Layout::default(), Vec::<usize>::new());
    let mut behind = HashMap::<&String, HashSet<&String>>::new();
    for stage in stages {
        // An input that another input rests on gets no edge of its own.
        let indirect: HashSet<&String> =
            stage.inputs.iter().filter_map(|input| behind.get(input)).flatten().copied().collect();
        let direct = Vec::from_iter(stage.inputs.iter().filter(|input| !indirect.contains(input)));
        behind.insert(&stage.name, indirect.into_iter().chain(&stage.inputs).collect());
        let inputs = Vec::from_iter(
            layout
                .boxes
                .iter()
                .filter(|(_, name, _)| direct.iter().any(|input| input == name))
                .map(|(centre, ..)| *centre),
        );
        let row = inputs.iter().map(|centre| centre[1] / PITCH[1] + 1).max().unwrap_or(0);
        filled.resize(filled.len().max(row + 1), 0);
        // A box stays under its nearest input, so that longer edges pass beside it.
        let under = inputs
            .iter()
            .filter(|centre| centre[1] / PITCH[1] + 1 == row)
            .map(|centre| centre[0] / PITCH[0])
            .min()
            .unwrap_or(0);
        let column = filled[row].max(under);
        let centre = [column * PITCH[0] + PITCH[0] / 2, row * PITCH[1] + PITCH[1] / 2];
        filled[row] = column + 1;
        layout.edges.extend(inputs.into_iter().map(|input| [input, centre]));
        layout.boxes.push((
            centre,
            &stage.name,
            stage.settings["model"]
                .as_str()
                .filter(|_| stage.kind == "train")
                .unwrap_or(&stage.kind),
        ));
    }
    Layout {
        size: [filled.iter().max().unwrap_or(&0) * PITCH[0], filled.len() * PITCH[1]],
        ..layout
    }
}
