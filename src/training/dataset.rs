//! An index of a windows table: a few bytes per window, and the signals stay in their files.

use std::ops::Range;

use super::batches::Describe;
use super::windows::{self, Ends, Indexer, WindowRow};
use crate::base::error::Result;
use crate::engine::stage::Context;
use crate::lake::store::Store;
use crate::lake::table::Span;
use crate::recording::{Modality, Paired, Window};

/// One recording that has windows.
pub struct Source {
    /// A row with the recording's subject, and the channels of each modality that any of its
    /// windows has.
    pub layout: WindowRow,
    pub windows: Range<usize>,
    file: Span,
}

/// Where one window is.
struct Entry {
    /// Its place in [`Dataset::recordings`].
    recording: u32,
    ends: Ends,
}

/// Windows are numbered by recording id and time, so the numbers do not depend on the files.
pub struct Dataset {
    store: Store,
    pub recordings: Vec<Source>,
    windows: Vec<Entry>,
}

impl Dataset {
    /// Indexes the recordings to fit on, in the table of a windows stage.
    pub fn open(Context { tables, cohort, .. }: &Context, name: &str) -> Result<Self> {
        let store = &tables.lake.store;
        let table = tables.get(name)?;
        let table = table.borrow();
        let indexer = Indexer::new(store.clone());

        let mut recordings = Vec::new();
        let mut windows = Vec::new();
        for (_, file) in table.spans().into_iter().filter(|(id, _)| !cohort.late.contains(*id)) {
            let found = indexer.windows(&file)?;
            let fullest = found.iter().max_by_key(|(row, _)| row.eye_channels.is_some());
            let Some((layout, _)) = fullest else { continue };

            let recording = recordings.len() as u32;
            let start = windows.len();
            windows.extend(found.iter().map(|&(_, ends)| Entry { recording, ends }));
            recordings.push(Source { layout: layout.clone(), windows: start..windows.len(), file });
        }
        Ok(Self { store: store.clone(), recordings, windows })
    }

    /// The place in [`Self::recordings`] of the recording that a window is from.
    pub fn recording(&self, window: usize) -> usize {
        self.windows[window].recording as usize
    }

    pub fn source(&self, window: usize) -> &Source {
        &self.recordings[self.recording(window)]
    }

    pub fn subject(&self, window: usize) -> &str {
        &self.source(window).layout.subject
    }

    pub fn session(&self, window: usize) -> Option<&str> {
        self.source(window).layout.session.as_deref()
    }

    /// The number of channels of each of `modalities`; zero for one that the window lacks.
    pub fn shape(&self, window: usize, modalities: &[Modality]) -> Paired<usize> {
        let ends = self.windows[window].ends;
        Paired::from_fn(|modality| {
            let present = modalities.contains(&modality) && ends.of(modality).is_some();
            match self.source(window).layout.layout(modality) {
                Some((channels, _)) if present => channels.len(),
                _ => 0,
            }
        })
    }

    pub fn describe<'a>(&'a self, modalities: &'a [Modality]) -> Describe<'a> {
        Box::new(|window| (self.shape(window, modalities).into_array(), self.subject(window)))
    }

    pub fn has_any(&self, window: usize, modalities: &[Modality]) -> bool {
        let shape = self.shape(window, modalities);
        shape.eeg > 0 || shape.eye > 0
    }

    /// The windows that have any of `modalities`.
    pub fn with_any(&self, modalities: &[Modality]) -> impl Iterator<Item = usize> {
        (0..self.windows.len()).filter(|&window| self.has_any(window, modalities))
    }

    pub fn read(&self, windows: &[usize], modalities: &[Modality]) -> Result<Vec<Window>> {
        let read = |&window: &usize| {
            let Source { file, layout, .. } = self.source(window);
            windows::read(&self.store, file, layout, self.windows[window].ends, modalities)
        };
        windows.iter().map(read).collect()
    }
}
