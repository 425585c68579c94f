//! An index of a windows table: a few bytes per window, and the signals stay in their files.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::batches::Describe;
use super::windows::{self, Ends, Fetched, Indexer, WindowRow};
use crate::base::error::{Result, Within};
use crate::engine::stage::Context;
use crate::lake::store::Store;
use crate::lake::table::Span;
use crate::recording::{Modality, Paired, Signal, Window};

/// So many data files are indexed at a time. On S3 that is mostly waiting.
const INDEXING_THREADS: usize = 8;
/// [`Dataset::visit`] reads so many windows at a time.
const VISITED_WINDOWS: usize = 64;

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
    /// The windows that have been asked for ahead of their use.
    held: Mutex<HashMap<usize, Fetched>>,
}

/// What the index keeps of one recording.
struct Indexed {
    layout: WindowRow,
    ends: Vec<Ends>,
}

/// Indexes recordings, reading each file once. One without windows is left out.
fn index<'a>(store: &Store, spans: &BTreeMap<&'a str, Span>) -> Result<HashMap<&'a str, Indexed>> {
    let mut by_file = BTreeMap::<&str, Vec<&'a str>>::new();
    for (&id, span) in spans {
        by_file.entry(&span.path).or_default().push(id);
    }
    let files: Vec<_> = by_file.into_values().collect();

    let index_files = |files: &[Vec<&'a str>]| -> Result<Vec<(&'a str, Indexed)>> {
        let mut indexed = Vec::new();
        for ids in files {
            let indexer = Indexer::new(store.clone());
            for &id in ids {
                let found = indexer.windows(&spans[id])?;
                let fullest = found.iter().max_by_key(|(row, _)| row.eye_channels.is_some());
                let Some((layout, _)) = fullest else { continue };

                let ends = found.iter().map(|&(_, ends)| ends).collect();
                indexed.push((id, Indexed { layout: layout.clone(), ends }));
            }
        }
        Ok(indexed)
    };

    std::thread::scope(|scope| {
        let shares = files.chunks(files.len().div_ceil(INDEXING_THREADS).max(1));
        let threads: Vec<_> = shares.map(|files| scope.spawn(|| index_files(files))).collect();

        let mut all = HashMap::new();
        for thread in threads {
            all.extend(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        }
        Ok(all)
    })
}

impl Dataset {
    /// Indexes the recordings to fit on, in the table of a windows stage.
    pub fn open(Context { tables, cohort, .. }: &Context, name: &str) -> Result<Self> {
        let store = &tables.lake.store;
        let table = tables.get(name)?;
        let table = table.borrow();
        let mut spans = table.spans();
        spans.retain(|id, _| !cohort.late.contains(*id));
        let mut indexed = index(store, &spans)?;

        let mut recordings = Vec::new();
        let mut windows = Vec::new();
        for (id, file) in spans {
            let Some(Indexed { layout, ends }) = indexed.remove(id) else { continue };

            let recording = recordings.len() as u32;
            let start = windows.len();
            windows.extend(ends.into_iter().map(|ends| Entry { recording, ends }));
            recordings.push(Source { layout, windows: start..windows.len(), file });
        }
        Ok(Self { store: store.clone(), recordings, windows, held: Mutex::default() })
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

    /// Those that are not held are all asked for before any is waited for.
    pub fn read(&self, windows: &[usize], modalities: &[Modality]) -> Result<Vec<Window>> {
        let mut fetched = HashMap::new();
        let mut missing = Vec::new();
        for &window in windows {
            let is_whole = |held: &&Fetched| {
                let shape = self.shape(window, modalities);
                Modality::PAIR.iter().all(|&own| shape[own] == 0 || held[own].is_some())
            };
            match self.held().get(&window).filter(is_whole) {
                Some(held) => drop(fetched.insert(window, held.clone())),
                None => missing.push(window),
            }
        }
        fetched.extend(self.fetch(&missing, modalities)?);

        let receive = |&window: &usize| {
            let Source { file, layout, .. } = self.source(window);
            windows::receive(&fetched[&window], layout, modalities).within(&file.path)
        };
        windows.iter().map(receive).collect()
    }

    /// Shows `visit` each signal of any number of windows, in order.
    pub fn visit(
        &self,
        windows: &[usize],
        modalities: &[Modality],
        mut visit: impl FnMut(&Signal),
    ) -> Result<()> {
        for some in windows.chunks(VISITED_WINDOWS) {
            self.read(some, modalities)?.iter().flatten().flatten().for_each(&mut visit);
        }
        Ok(())
    }

    /// Asks for windows now, and keeps them for [`Self::read`] until they are released.
    pub(super) fn hold(&self, windows: &[usize], modalities: &[Modality]) -> Result<()> {
        let fetched = self.fetch(windows, modalities)?;
        self.held().extend(fetched);
        Ok(())
    }

    pub(super) fn release(&self, windows: &[usize]) {
        let mut held = self.held();
        for window in windows {
            held.remove(window);
        }
    }

    fn held(&self) -> MutexGuard<'_, HashMap<usize, Fetched>> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Windows that follow one another in the list, and are of one recording, may share a request.
    fn fetch(&self, windows: &[usize], modalities: &[Modality]) -> Result<Vec<(usize, Fetched)>> {
        let mut fetched = Vec::with_capacity(windows.len());
        for run in windows.chunk_by(|&a, &b| self.recording(a) == self.recording(b)) {
            let Source { file, layout, .. } = self.source(run[0]);
            let places: Vec<_> = run.iter().map(|&at| (layout, self.windows[at].ends)).collect();
            let pieces = windows::fetch(&self.store, &file.path, &places, modalities)?;
            fetched.extend(run.iter().copied().zip(pieces));
        }
        Ok(fetched)
    }
}
