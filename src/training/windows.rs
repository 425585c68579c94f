//! The layout of a windows table, and random access to its signals.

use std::collections::VecDeque;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use arrow::array::RecordBatch;

use crate::base::error::{Result, Within};
use crate::lake::file::FileReader;
use crate::lake::rows::{Names, Row, batch_of, row};
use crate::lake::signals;
use crate::lake::store::Store;
use crate::lake::table::Span;
use crate::recording::{Modality, Signal, Window};

/// The signal columns, in the order of [`Modality`].
pub const SIGNALS: [&str; 3] = ["eeg", "eye", "audio"];
pub const AUDIO_CHANNEL: &str = "audio";
static MONO: LazyLock<Names> = LazyLock::new(|| [AUDIO_CHANNEL.to_owned()].into());
const CACHED_FILES: usize = 16;

row! {
    /// A `windows` stage: one row per window. The signals `eeg` (µV), `eye` (pupils as recorded, gaze in
    /// degrees, NaN where missing) and `audio` (one channel, 1 at full scale) are channel-major lists, and null where absent.
    pub struct WindowRow {
        /// The recording that gives the clock: the first there is of EEG, eye data, sound and transcript.
        recording_id: String,
        subject: String,
        session: Option<String>,
        /// The block's task if `blocks` is set, else the recording's.
        task: Option<String>,
        /// Counts the recording's windows from 0. Rejected ones leave gaps.
        window_index: i32,
        /// From the recording's first sample.
        start_s: f64,
        duration_s: f64,
        eeg_channels: Option<Names>,
        eeg_rate_hz: Option<f64>,
        eye_channels: Option<Names>,
        eye_rate_hz: Option<f64>,
        /// The share of samples in which the tracker saw an eye, before any filling.
        eye_valid: Option<f32>,
        audio_rate_hz: Option<f64>,
        /// The words spoken in the window; null without a transcript.
        text: Option<String>,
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

    /// A batch of the table, given each modality's signals end to end.
    pub fn with_signals(rows: &[Self], signals: [Vec<f32>; 3]) -> Result<RecordBatch> {
        let column = |(values, modality)| {
            signals::column(
                values,
                &rows.iter().map(|row| row.length(modality)).collect::<Vec<_>>(),
            )
        };
        let arrays = signals.into_iter().zip(Modality::ALL).map(column);
        batch_of(
            Self::columns(rows)
                .into_iter()
                .chain(SIGNALS.map(str::to_owned).into_iter().zip(arrays)),
        )
    }
}

/// Where in its data file each modality of a window ends; 0 where the window lacks it.
pub type Ends = [u64; 3];

/// Reads one modality of a window. `like` is any window with its channels and length.
pub fn read_one(
    store: &Store,
    file: &Span,
    like: &WindowRow,
    ends: Ends,
    modality: Modality,
) -> Result<Option<Signal>> {
    let Some((channels, rate_hz)) = like.layout(modality).filter(|_| ends[modality as usize] > 0)
    else {
        return Ok(None);
    };
    let values = store.reader(&file.path, Some(file.size)).and_then(|reader| {
        signals::read_row(&reader, ends[modality as usize], like.length(modality))
    });
    Ok(Some(Signal { channels: channels.clone(), rate_hz, values: values.within(&file.path)? }))
}

/// Reads the `wanted` ones of a window's EEG and eye data.
pub fn read(
    store: &Store,
    file: &Span,
    like: &WindowRow,
    ends: Ends,
    wanted: &[Modality],
) -> Result<Window> {
    let [eeg, eye] = Modality::PAIR.map(|modality| {
        if wanted.contains(&modality) {
            read_one(store, file, like, ends, modality)
        } else {
            Ok(None)
        }
    });
    Ok([eeg?, eye?])
}

/// Everything about a data file's windows but their signals.
type Index = Arc<Vec<(WindowRow, Ends)>>;

/// Lists recordings' windows, and remembers the files it has indexed lately.
pub struct Indexer {
    pub store: Store,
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
        let recent = || self.recent.lock().unwrap_or_else(PoisonError::into_inner);
        let known =
            recent().iter().find(|(path, _)| *path == span.path).map(|(_, index)| index.clone());
        if let Some(index) = known {
            return Ok(index[span.rows.clone()].to_vec());
        }
        let index = self.index(span).within(&span.path)?;
        let mut recent = recent();
        recent.push_front((span.path.clone(), index.clone()));
        recent.truncate(CACHED_FILES);
        Ok(index[span.rows.clone()].to_vec())
    }

    fn index(&self, span: &Span) -> Result<Index> {
        let file = FileReader::open(&self.store, &span.path, span.size)?;
        let ends: Vec<Vec<u64>> =
            SIGNALS.iter().map(|column| signals::row_ends(&file, column)).collect::<Result<_>>()?;
        let mut index: Vec<(WindowRow, Ends)> = Vec::with_capacity(ends[0].len());
        for batch in file.read(std::iter::once(0..ends[0].len()).collect(), |field| {
            !signals::is_signal(field.data_type())
        })? {
            for mut row in WindowRow::read(&batch?)? {
                if let Some((previous, _)) =
                    index.last().filter(|(previous, _)| previous.eeg_channels == row.eeg_channels)
                {
                    row.eeg_channels.clone_from(&previous.eeg_channels);
                }
                let end = |modality: Modality| {
                    row.layout(modality).map_or(0, |_| ends[modality as usize][index.len()])
                };
                let ends = [Modality::Eeg, Modality::Eye, Modality::Audio].map(end);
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
        more: Vec<(String, arrow::array::ArrayRef)>,
    ) -> Result<RecordBatch> {
        let of = arrow::array::UInt32Array::from(of);
        let repeated = Self::columns(keys)
            .into_iter()
            .map(|(name, array)| Ok((name, arrow::compute::take(&array, &of, None)?)));
        batch_of(repeated.chain(more.into_iter().map(Ok)).collect::<Result<Vec<_>>>()?)
    }
}
