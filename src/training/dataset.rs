//! An index of a windows table: a few bytes per window, and the signals stay in their files.

use std::ops::Range;

use super::batches::Describe;
use super::windows::{self, Ends, Indexer, WindowRow};
use crate::base::error::Result;
use crate::engine::tables::Tables;
use crate::lake::store::Store;
use crate::lake::table::Span;
use crate::recording::{Modality, Window};

pub struct Source {
    /// A row with the recording's subject, and the channels of each modality that any of its windows has.
    pub layout: WindowRow,
    pub windows: Range<usize>,
    file: Span,
}

/// Windows are numbered by recording id and time, so the numbers do not depend on the files.
pub struct Dataset {
    store: Store,
    pub recordings: Vec<Source>,
    windows: Vec<(u32, Ends)>,
}

impl Dataset {
    /// Indexes the table of a windows stage.
    pub fn open(tables: &Tables, name: &str) -> Result<Self> {
        let store = &tables.lake.store;
        let table = tables.get(name)?;
        let table = table.borrow();
        let indexer = Indexer::new(store.clone());
        let mut dataset =
            Self { store: store.clone(), recordings: Vec::new(), windows: Vec::new() };
        for file in table.spans().into_values() {
            let found = indexer.windows(&file)?;
            let Some((layout, _)) = found.iter().max_by_key(|(row, _)| row.eye_channels.is_some())
            else {
                continue;
            };
            let start = dataset.windows.len();
            dataset
                .windows
                .extend(found.iter().map(|(_, ends)| (dataset.recordings.len() as u32, *ends)));
            dataset.recordings.push(Source {
                layout: layout.clone(),
                windows: start..dataset.windows.len(),
                file,
            });
        }
        Ok(dataset)
    }

    pub fn source(&self, window: usize) -> &Source {
        &self.recordings[self.windows[window].0 as usize]
    }

    pub fn subject(&self, window: usize) -> &str {
        &self.source(window).layout.subject
    }

    /// The number of channels of each of `modalities`; zero for one that the window lacks.
    pub fn shape(&self, window: usize, modalities: &[Modality]) -> [usize; 2] {
        Modality::PAIR.map(|modality| {
            let present =
                modalities.contains(&modality) && self.windows[window].1[modality as usize] > 0;
            self.source(window)
                .layout
                .layout(modality)
                .filter(|_| present)
                .map_or(0, |(channels, _)| channels.len())
        })
    }

    pub fn describe<'a>(&'a self, modalities: &'a [Modality]) -> Describe<'a> {
        Box::new(|window| (self.shape(window, modalities), self.subject(window)))
    }

    /// The windows that have any of `modalities`.
    pub fn with_any(&self, modalities: &[Modality]) -> impl Iterator<Item = usize> {
        (0..self.windows.len()).filter(|&window| self.shape(window, modalities) != [0; 2])
    }

    pub fn read(&self, windows: &[usize], modalities: &[Modality]) -> Result<Vec<Window>> {
        let read = |&window: &usize| {
            let source = self.source(window);
            windows::read(
                &self.store,
                &source.file,
                &source.layout,
                self.windows[window].1,
                modalities,
            )
        };
        windows.iter().map(read).collect()
    }
}
