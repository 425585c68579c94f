//! The settings that several models have, and their checks.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::settings::{Check, require};
use crate::engine::stage::Graph;
use crate::recording::Modality;

/// For `#[serde(default = ..)]`.
pub fn yes() -> bool {
    true
}

/// The size of a network.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Preset {
    /// Trains on two cores.
    #[default]
    #[serde(alias = "tiny")]
    Small,
    /// As its paper has it.
    #[serde(alias = "base")]
    Paper,
}

impl Preset {
    pub fn pick<T>(self, small: T, paper: T) -> T {
        if self == Self::Small { small } else { paper }
    }
}

/// Checks settings that count something, each with its key and limit, and a `dropout`.
pub fn check_sizes(sizes: &[(&str, usize, usize)], dropout: f32) -> Check {
    for &(key, size, most) in sizes {
        require((1..=most).contains(&size), key, format!("must be from 1 to {most}"))?;
    }
    require((0.0..1.0).contains(&dropout), "dropout", "must be from 0 to below 1")
}

/// Those of `readable` that are `listed`, or else that the input has.
pub fn modalities_among(
    readable: &[Modality],
    listed: Option<&[Modality]>,
    graph: &Graph,
    input: &str,
) -> Vec<Modality> {
    let present = graph.modalities(input);
    let wanted = listed.unwrap_or(&present);
    readable.iter().copied().filter(|modality| wanted.contains(modality)).collect()
}

pub fn check_modalities(
    readable: &[Modality],
    listed: Option<&[Modality]>,
    graph: &Graph,
    input: &str,
) -> Check {
    for &modality in listed.unwrap_or_default() {
        let unread = format!("this model does not read {} data", modality.name());
        require(readable.contains(&modality), "modalities", unread)?;
        graph.require_modality("modalities", input, modality)?;
    }

    let used = modalities_among(readable, listed, graph, input);
    require(!used.is_empty(), "modalities", format!("none is left of what `{input}` has"))
}
