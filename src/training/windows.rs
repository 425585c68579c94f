//! The layout of a windows table, and random access to its signals.
//!
//! An [`Indexer`] lists windows without their signals, which [`read`] fetches.

use std::collections::VecDeque;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::datatypes::Field;

use crate::base::error::{Result, Within};
use crate::lake::file::FileReader;
use crate::lake::rows::{Names, Row, batch_of, row};
use crate::lake::signals;
use crate::lake::store::{Piece, Store};
use crate::lake::table::Span;
use crate::recording::{Modality, Paired, Signal, Window};

/// The signal columns, in the order of [`Modality`].
pub const SIGNALS: [&str; 3] = ["eeg", "eye", "audio"];
pub const AUDIO_CHANNEL: &str = "audio";
static MONO: LazyLock<Names> = LazyLock::new(|| [AUDIO_CHANNEL.to_owned()].into());
const CACHED_FILES: usize = 16;

row! {
    /// A `windows` stage: one row per window. The signals `eeg` (µV), `eye` (pupils as recorded,
    /// gaze in degrees, NaN where missing) and `audio` (one channel, 1 at full scale) are
    /// channel-major lists, and null where absent.
    pub struct WindowRow {
        /// The recording that gives the clock: the first there is of EEG, eye data, sound and
        /// transcript.
        recording_id: String,
        subject: String,
        session: Option<String>,
        /// The block's task if `blocks` is set, else the recording's.
        task: Option<String>,
        /// Counts the recording's windows from 0. Rejected ones leave gaps.
        window_index: i32,
        /// From the recording's first sample.
        start_s: f64,
        /// The window's length.
        duration_s: f64,
        /// The names of the channels in `eeg`, in order.
        eeg_channels: Option<Names>,
        /// The sampling rate of `eeg`.
        eeg_rate_hz: Option<f64>,
        /// The names of the channels in `eye`, in order.
        eye_channels: Option<Names>,
        /// The sampling rate of `eye`.
        eye_rate_hz: Option<f64>,
        /// The share of samples in which the tracker saw an eye, before any filling.
        eye_valid: Option<f32>,
        /// The sampling rate of `audio`.
        audio_rate_hz: Option<f64>,
        /// The words spoken in the window; null without a transcript.
        text: Option<String>,
        /// The kind of event that it was cut at. Only a stage with `around` has this column.
        event: Option<String>,
        /// That event's time, on the clock of `start_s`. Only a stage with `around` has this column.
        event_onset_s: Option<f64>,
    }
}

impl WindowRow {
    /// The channels and rate of one modality, if the window has it.
    pub fn layout(&self, modality: Modality) -> Option<(&Names, f64)> {
        match modality {
            Modality::Eeg => self.eeg_channels.as_ref().zip(self.eeg_rate_hz),
            Modality::Eye => self.eye_channels.as_ref().zip(self.eye_rate_hz),
            Modality::Audio => Some(&*MONO).zip(self.audio_rate_hz),
            Modality::Transcript => None,
        }
    }

    /// The number of values in one modality's signal.
    fn length(&self, modality: Modality) -> usize {
        self.layout(modality).map_or(0, |(channels, rate_hz)| {
            channels.len() * (self.duration_s * rate_hz).round() as usize
        })
    }

    /// A batch of the table, given each modality's signals end to end. Only a table of windows
    /// `at_events` has their columns, so that others keep those that released lakes have.
    pub fn with_signals(
        rows: &[Self],
        signals: [Vec<f32>; 3],
        at_events: bool,
    ) -> Result<RecordBatch> {
        let mut columns = Self::columns(rows);
        columns.retain(|(name, _)| at_events || !name.starts_with("event"));
        for ((name, modality), values) in SIGNALS.into_iter().zip(Modality::ALL).zip(signals) {
            let lengths: Vec<usize> = rows.iter().map(|row| row.length(modality)).collect();
            columns.push((name.to_owned(), signals::column(values, &lengths)));
        }
        batch_of(columns)
    }
}

/// Where in its data file each signal of a window ends; 0 where the window lacks it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Ends {
    eeg: u64,
    eye: u64,
    audio: u64,
}

impl Ends {
    /// The offset in bytes, if the window has a signal of this modality.
    pub fn of(self, modality: Modality) -> Option<u64> {
        let end = match modality {
            Modality::Eeg => self.eeg,
            Modality::Eye => self.eye,
            Modality::Audio => self.audio,
            Modality::Transcript => 0,
        };
        (end > 0).then_some(end)
    }
}

/// Reads one modality of a window. `like` is any window with its channels and length.
pub fn read_one(
    store: &Store,
    file: &Span,
    like: &WindowRow,
    ends: Ends,
    modality: Modality,
) -> Result<Option<Signal>> {
    let Some((channels, rate_hz)) = like.layout(modality) else { return Ok(None) };
    let Some(end) = ends.of(modality) else { return Ok(None) };

    let reader = store.reader(&file.path, Some(file.size)).within(&file.path)?;
    let values = signals::read_row(&reader, end, like.length(modality)).within(&file.path)?;
    Ok(Some(Signal { channels: channels.clone(), rate_hz, values }))
}

/// A window's EEG and eye data, as far as they have been asked for.
pub type Fetched = Paired<Option<Piece>>;

/// Asks for the `wanted` ones of the EEG and eye data of windows in one file. Neighbours share a
/// request. Each window is given by any row with its channels and length, and by its ends.
pub fn fetch(
    store: &Store,
    path: &str,
    windows: &[(&WindowRow, Ends)],
    wanted: &[Modality],
) -> Result<Vec<Fetched>> {
    let mut ranges = Vec::new();
    let mut owners = Vec::new();
    for (at, (like, ends)) in windows.iter().enumerate() {
        for modality in Modality::PAIR {
            if wanted.contains(&modality)
                && like.layout(modality).is_some()
                && let Some(end) = ends.of(modality)
            {
                ranges.push(signals::row_range(end, like.length(modality)).within(path)?);
                owners.push((at, modality));
            }
        }
    }

    let mut fetched = vec![Fetched::default(); windows.len()];
    for ((at, modality), piece) in owners.into_iter().zip(store.fetch(path, &ranges).within(path)?)
    {
        fetched[at][modality] = Some(piece);
    }
    Ok(fetched)
}

/// Waits for the `wanted` signals of a window that [`fetch`] has asked for.
pub fn receive(fetched: &Fetched, like: &WindowRow, wanted: &[Modality]) -> Result<Window> {
    let mut window = Window::default();
    for modality in Modality::PAIR {
        if wanted.contains(&modality)
            && let Some(piece) = &fetched[modality]
            && let Some((channels, rate_hz)) = like.layout(modality)
        {
            let mut values = vec![0.0; like.length(modality)];
            piece.read_into(piece.range.start, bytemuck::cast_slice_mut(&mut values))?;
            window[modality] = Some(Signal { channels: channels.clone(), rate_hz, values });
        }
    }
    Ok(window)
}

/// Reads the `wanted` ones of the EEG and eye data of some of a recording's windows.
pub fn read(
    store: &Store,
    file: &Span,
    rows: &[(WindowRow, Ends)],
    wanted: &[Modality],
) -> Result<Vec<Window>> {
    let windows: Vec<_> = rows.iter().map(|(row, ends)| (row, *ends)).collect();
    let fetched = fetch(store, &file.path, &windows, wanted)?;

    let received =
        fetched.iter().zip(rows).map(|(fetched, (row, _))| receive(fetched, row, wanted));
    received.collect::<Result<_>>().within(&file.path)
}

/// Everything about a data file's windows but their signals.
type Index = Arc<Vec<(WindowRow, Ends)>>;

/// Lists recordings' windows, and remembers the files it has indexed lately.
pub struct Indexer {
    pub store: Store,
    /// By path, the newest first.
    recent: Mutex<VecDeque<(String, Index)>>,
}

impl Indexer {
    pub fn new(store: Store) -> Self {
        Self { store, recent: Mutex::default() }
    }

    pub fn windows(&self, span: &Span) -> Result<Vec<(WindowRow, Ends)>> {
        if span.rows.is_empty() {
            return Ok(Vec::new());
        }
        Ok(self.index(span)?[span.rows.clone()].to_vec())
    }

    /// The index of a span's whole file. The lock is not held while a file is read.
    fn index(&self, span: &Span) -> Result<Index> {
        let recent = || self.recent.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, index)) = recent().iter().find(|(path, _)| *path == span.path) {
            return Ok(index.clone());
        }

        let index = self.read_index(span).within(&span.path)?;
        let mut recent = recent();
        recent.push_front((span.path.clone(), index.clone()));
        recent.truncate(CACHED_FILES);
        Ok(index)
    }

    fn read_index(&self, span: &Span) -> Result<Index> {
        let is_no_signal = |field: &Field| !signals::is_signal(field.data_type());
        let mut file = FileReader::open(&self.store, &span.path, span.size)?;
        file.fetch(&self.store, &span.path, is_no_signal)?;

        let [eeg, eye, audio] = SIGNALS;
        let eeg_ends = signals::row_ends(&file, eeg)?;
        let eye_ends = signals::row_ends(&file, eye)?;
        let audio_ends = signals::row_ends(&file, audio)?;

        let count = eeg_ends.len();
        let all_rows = std::iter::once(0..count).collect();
        let mut index: Vec<(WindowRow, Ends)> = Vec::with_capacity(count);
        for batch in file.read(all_rows, is_no_signal)? {
            for mut row in WindowRow::read(&batch?)? {
                // Neighbours share one list of names, which keeps the index small.
                if let Some((previous, _)) = index.last()
                    && previous.eeg_channels == row.eeg_channels
                {
                    row.eeg_channels.clone_from(&previous.eeg_channels);
                }

                // The file's entry for a null signal means nothing.
                let end = |modality: Modality, ends: &[u64]| {
                    if row.layout(modality).is_some() { ends[index.len()] } else { 0 }
                };
                let ends = Ends {
                    eeg: end(Modality::Eeg, &eeg_ends),
                    eye: end(Modality::Eye, &eye_ends),
                    audio: end(Modality::Audio, &audio_ends),
                };
                index.push((row, ends));
            }
        }
        Ok(Arc::new(index))
    }
}

row! {
    /// The columns that say which window a row is about.
    pub struct WindowKey {
        recording_id: String,
        subject: String,
        session: Option<String>,
        task: Option<String>,
        window_index: i32,
        start_s: f64,
    }
}

impl From<&WindowRow> for WindowKey {
    fn from(window: &WindowRow) -> Self {
        Self {
            recording_id: window.recording_id.clone(),
            subject: window.subject.clone(),
            session: window.session.clone(),
            task: window.task.clone(),
            window_index: window.window_index,
            start_s: window.start_s,
        }
    }
}

impl WindowKey {
    /// A batch whose rows are about the windows `keys[of[row]]`, with further columns.
    pub fn batch_with(
        keys: &[Self],
        of: Vec<u32>,
        more: Vec<(String, ArrayRef)>,
    ) -> Result<RecordBatch> {
        let of = UInt32Array::from(of);
        let mut columns = Vec::new();
        for (name, array) in Self::columns(keys) {
            columns.push((name, arrow::compute::take(&array, &of, None)?));
        }
        columns.extend(more);
        batch_of(columns)
    }
}
