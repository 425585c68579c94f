//! What the workers of a `features` stage are told of a recording.

use serde::{Deserialize, Serialize};

use crate::engine::cohort::Usable;
use crate::engine::stage::Graph;
use crate::lake::table::Span;
use crate::recording::Modality;
use crate::recording::eye::Screen;
use crate::stages::windows::Windows;

/// One recording's windows, and what those do not say of it.
#[derive(Serialize, Deserialize)]
pub struct Item {
    pub span: Span,
    /// The channels that were flat in the file, and that no step has replaced.
    pub flat: Vec<String>,
    pub screen: Screen,
}

impl Item {
    pub fn new(span: &Span, recording: Option<&Usable>, windows: &Windows, graph: &Graph) -> Self {
        let eye = recording
            .and_then(|(found, _)| graph.sources.get(Modality::Eye, found.cohort.as_deref()));
        Self {
            span: span.clone(),
            flat: recording.map(|(_, scan)| windows.left_flat(&scan.faults)).unwrap_or_default(),
            screen: eye.map(|source| source.screen).unwrap_or_default(),
        }
    }
}
