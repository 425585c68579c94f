//! Cuts one sitting's recordings into windows.

use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};

use super::blocks::Block;
use super::chain::{self, Chain, Designs};
use super::eye::{Alignment, Artefacts, Track};
use super::speech::{Speech, Turns};
use super::{Windows, transcribe};
use crate::base::error::{Error, Kind, Result, Within};
use crate::catalog::opener::Opener;
use crate::dsp::clock::Fit;
use crate::engine::cohort::{Fault, Found};
use crate::engine::tables::Site;
use crate::engine::work::note::{Note, UNREADABLE};
use crate::engine::work::worker::{Emit, Worker};
use crate::lake::rows::Names;
use crate::lake::store::Store;
use crate::lake::table::Span;
use crate::recording::eye::{CHANNELS, Screen};
use crate::recording::positions::Montage;
use crate::recording::{BLOCK_SAMPLES, Event, Finding, Modality, Recording};
use crate::training::windows::WindowRow;

/// With many channels a block would be shorter than its filter's margins, so it is at least this long.
const MIN_BLOCK_S: f64 = 60.0;
/// Values in one batch of rows.
const BATCH_VALUES: usize = 1 << 20;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Sitting {
    /// The recording that gives the windows their clock, and then those that go with it.
    pub recordings: Vec<Found>,
    /// What `transcribe` made of its sound, and whether that failed.
    pub recognised: Option<(Span, bool)>,
    /// Why it has no partner, where it should.
    pub unpaired: Option<Finding>,
    /// The first recording's bad channels.
    pub faults: Vec<(String, Fault)>,
}

#[derive(Serialize, Deserialize)]
pub struct Cutter {
    pub settings: Windows,
    pub opener: Opener,
    pub lake: Store,
    pub screen: Screen,
    pub montage: Montage,
    #[serde(skip)]
    pub designs: Designs,
}

/// The rows of one recording, on their way out.
struct Rows<'a> {
    template: WindowRow,
    track: Option<&'a Track>,
    /// Speech, and how far its clock is ahead of the windows'.
    speech: Option<(&'a Speech, f64)>,
    rows: Vec<WindowRow>,
    signals: [Vec<f32>; 3],
    emit: Emit<'a>,
    /// Windows that were cut, and those of them that were kept.
    cut: usize,
    kept: usize,
}

impl Rows<'_> {
    /// Ends a window whose EEG, if there is any, has been added to `signals`.
    fn push(&mut self, start_s: f64, block: &Block) -> Result<()> {
        let mut row = WindowRow {
            window_index: self.cut as i32,
            start_s,
            task: block.task.clone(),
            ..self.template.clone()
        };
        self.cut += 1;
        if let Some(track) = self.track {
            let (valid, signal) = track.window(start_s, row.duration_s);
            row.eye_valid = Some(valid);
            match signal {
                Some(signal) => self.signals[1].extend(signal),
                None if row.eeg_channels.is_none() => return Ok(()),
                None => (row.eye_channels, row.eye_rate_hz) = (None, None),
            }
        }
        if let Some((speech, offset_s)) = self.speech {
            let sound = speech.sound(start_s + offset_s, row.duration_s);
            self.signals[2].extend(sound.unwrap_or_default());
            (row.audio_rate_hz, row.text) =
                (sound.and(speech.rate_hz), speech.text(start_s + offset_s, row.duration_s));
            if row.eeg_channels.is_none() && self.track.is_none() {
                row.start_s = speech.recorded_at(start_s);
            }
        }
        self.kept += 1;
        self.rows.push(row);
        if self.signals.iter().map(Vec::len).sum::<usize>() >= BATCH_VALUES {
            self.flush()
        } else {
            Ok(())
        }
    }

    fn flush(&mut self) -> Result<()> {
        if self.rows.is_empty() {
            return Ok(());
        }
        (self.emit)(WindowRow::with_signals(
            &std::mem::take(&mut self.rows),
            std::mem::take(&mut self.signals),
        )?)
    }
}

impl Cutter {
    /// The first sample and the block of each window that fits in a segment.
    fn starts<'a>(
        &self,
        blocks: &'a [Block],
        segment_s: f64,
        length: usize,
        rate_hz: f64,
    ) -> Vec<(usize, &'a Block)> {
        let (size, stride_s) = (self.settings.samples(rate_hz), self.settings.stride_s());
        let mut starts = Vec::new();
        for block in blocks {
            let (from_s, end) = (
                (block.start_s - segment_s).max(0.0),
                (((block.end_s - segment_s) * rate_hz).round() as usize).min(length),
            );
            let candidates = (0..)
                .map(|index| ((from_s + f64::from(index) * stride_s) * rate_hz).round() as usize);
            starts.extend(
                candidates
                    .take_while(|&start| start.saturating_add(size) <= end)
                    .map(|start| (start, block)),
            );
        }
        starts.sort_by_key(|(start, _)| *start);
        starts.dedup_by(|a, b| a.0 == b.0 && a.1.task == b.1.task);
        starts
    }

    fn cut_eeg(
        &self,
        chain: &Chain,
        blocks: &[Block],
        rows: &mut Rows,
        artefacts: &mut Artefacts,
    ) -> Result<()> {
        let (rate_hz, lanes) = (chain.lanes[0].rate_hz, (0..chain.lanes.len()).collect::<Vec<_>>());
        let (size, names): (usize, Names) = (
            self.settings.samples(rate_hz),
            chain.lanes.iter().map(|lane| lane.name.clone()).collect(),
        );
        if size < 2 {
            return Err(Error::input(
                "unsuitable_rate",
                format!("at {rate_hz} Hz a window has fewer than two samples"),
            ));
        }
        (rows.template.eeg_channels, rows.template.eeg_rate_hz) =
            (Some(names.clone()), Some(rate_hz));
        let span = (BLOCK_SAMPLES / lanes.len()).max((MIN_BLOCK_S * rate_hz) as usize);
        let starts = self.starts(blocks, chain.start_s, chain.lanes[0].length, rate_hz);
        let mut rest = &starts[..];
        while let Some(&(first, _)) = rest.first() {
            let together;
            (together, rest) = rest
                .split_at(rest.partition_point(|(start, _)| start + size <= first + span).max(1));
            let signals = (chain.read)(&lanes, first..together[together.len() - 1].0 + size)?;
            if rows.track.is_some() {
                artefacts.add(&names, &signals, chain.start_s + first as f64 / rate_hz, rate_hz);
            }
            for (done, &(start, block)) in together.iter().enumerate() {
                let (values, window_size) = (&mut rows.signals[0], lanes.len() * size);
                let mark = values.len();
                if mark == 0 {
                    values.reserve_exact(
                        ((together.len() - done) * window_size)
                            .min(BATCH_VALUES.next_multiple_of(window_size)),
                    );
                }
                signals.iter().for_each(|samples| {
                    values.extend_from_slice(&samples[start - first..][..size])
                });
                let mut steps =
                    self.settings.eeg.iter().flatten().filter(|step| step.is_per_window());
                if steps.all(|step| {
                    values[mark..].chunks_mut(size).all(|samples| step.on_window(samples, rate_hz))
                }) {
                    rows.push(chain.start_s + start as f64 / rate_hz, block)?;
                } else {
                    values.truncate(mark);
                    rows.cut += 1;
                }
            }
        }
        Ok(())
    }

    /// A recording that goes with the main one. It was sound when it was catalogued, so a failure may pass.
    fn open_partner(&self, found: &Found) -> Result<Recording> {
        self.opener
            .open(found)
            .map_err(|error| Error::new(Kind::Input(UNREADABLE), error))
            .within(&found.path)
    }

    fn speech(
        &self,
        sitting: &Sitting,
        main: &Recording,
        note: &mut Note,
    ) -> Result<Option<Speech>> {
        let open = |modality| {
            sitting
                .recordings
                .iter()
                .find(|found| found.modality == modality)
                .map(|found| self.open_partner(found))
                .transpose()
        };
        let partner = if main.modality == Modality::Audio { None } else { open(Modality::Audio)? };
        let (audio, mut turns) = (
            partner.as_ref().or((main.modality == Modality::Audio).then_some(main)),
            open(Modality::Transcript)?.map(Turns::from),
        );
        if let Some((span, failed)) = &sitting.recognised {
            (turns, note.incomplete) = (transcribe::stored(&self.lake, span)?, *failed);
        }
        if audio.is_none() && turns.is_none() {
            return Ok(None);
        }
        let speech =
            Speech::new(audio, turns, Modality::PAIR.contains(&main.modality), &mut note.findings)?;
        speech.take(self.settings.audio.as_deref().unwrap_or_default(), &self.designs).map(Some)
    }

    /// The partner's recording and its clock, or nothing and a finding that says why.
    fn partner(
        &self,
        main: &Recording,
        found: &Found,
        note: &mut Note,
    ) -> Result<Option<(Recording, Fit)>> {
        let eye = self.open_partner(found)?;
        let align = self.settings.align.as_ref().expect("pairs are made only with `align`");
        match align.fit(main, &eye, self.settings.markers.as_ref()) {
            Ok(fit) => {
                let Fit { offset_s, drift, residual_s, markers } = fit;
                note.set(&Alignment {
                    eye_recording_id: found.id.clone(),
                    method: align.name().to_owned(),
                    markers,
                    offset_s,
                    drift,
                    residual_s,
                    artefact_lag_s: None,
                });
                Ok(Some((eye, fit)))
            }
            Err(why) => {
                note.findings.push(Finding::warning(
                    "unaligned",
                    format!(
                        "`{}` cannot be aligned, so these windows have no eye data: {why}",
                        found.path
                    ),
                ));
                Ok(None)
            }
        }
    }

    fn blocks(
        &self,
        found: &Found,
        main: &Recording,
        partner: Option<&(Recording, Fit)>,
    ) -> Result<Vec<Block>> {
        let Some(patterns) =
            self.settings.blocks.as_ref().filter(|_| Modality::PAIR.contains(&found.modality))
        else {
            return Ok(vec![Block {
                start_s: 0.0,
                end_s: f64::INFINITY,
                task: found.task.clone(),
            }]);
        };
        let mut blocks = patterns.find(&main.events);
        if let Some((eye, fit)) = partner.filter(|_| blocks.is_empty()) {
            let moved = |event: &Event| Event {
                onset_s: (event.onset_s - fit.offset_s) / (1.0 + fit.drift),
                ..event.clone()
            };
            blocks = patterns.find(&eye.events.iter().map(moved).collect::<Vec<_>>());
        }
        if blocks.is_empty() {
            Err(Error::input("no_blocks", "none of its events matches `blocks.start`"))
        } else {
            Ok(blocks)
        }
    }
}

impl Worker for Cutter {
    const NAME: &str = "windows";
    type Brief = Self;
    type Item = Sitting;

    fn new(cutter: Self, _: &Site) -> Result<Self> {
        cutter.opener.require_roots().map(|()| cutter)
    }

    fn schema(&self) -> Result<SchemaRef> {
        Ok(WindowRow::with_signals(&[], Default::default())?.schema())
    }

    fn process(&self, sitting: &Sitting, emit: Emit) -> Result<Note> {
        let (found, mut note) = (
            &sitting.recordings[0],
            Note::with_findings(sitting.unpaired.iter().cloned().collect()),
        );
        let main = self.opener.open(found)?;
        let partner = sitting.recordings[1..].iter().find(|other| other.modality == Modality::Eye);
        let partner = partner.map(|eye| self.partner(&main, eye, &mut note)).transpose()?.flatten();
        let (speech, [length_s, stride_s]) =
            (self.speech(sitting, &main, &mut note)?, self.settings.spacing_s(found.modality));
        let offset_s = self
            .settings
            .audio_offset
            .filter(|_| Modality::PAIR.contains(&found.modality))
            .map_or(0.0, |offset| offset.0);
        let blocks = self.blocks(found, &main, partner.as_ref())?;
        let eye = partner
            .as_ref()
            .map(|(eye, fit)| (eye, *fit))
            .or((found.modality == Modality::Eye).then(|| (&main, Fit::default())));
        let steps = self.settings.eye.as_deref().unwrap_or_default();
        let track = eye
            .map(|(eye, fit)| Track::new(eye, steps, self.screen, fit, &mut note.findings))
            .transpose()?;
        let template = WindowRow {
            recording_id: found.id.clone(),
            subject: found.subject.clone(),
            session: found.session.clone(),
            duration_s: length_s,
            eye_channels: track.as_ref().map(|_| CHANNELS.map(str::to_owned).into()),
            eye_rate_hz: track.as_ref().map(|track| track.rate_hz),
            ..WindowRow::default()
        };
        let mut rows = Rows {
            template,
            track: track.as_ref(),
            speech: speech.as_ref().zip(Some(offset_s)),
            rows: Vec::new(),
            signals: Default::default(),
            emit,
            cut: 0,
            kept: 0,
        };
        let mut artefacts = Artefacts::default();
        if found.modality == Modality::Eeg {
            let steps: Vec<_> = self
                .settings
                .eeg
                .iter()
                .flatten()
                .map(|step| step.at_mains(main.facts.mains_hz))
                .collect::<Result<_>>()?;
            for chain in chain::build(
                &main,
                &steps,
                &self.designs,
                &self.montage,
                &sitting.faults,
                &mut note,
            )? {
                self.cut_eeg(&chain, &blocks, &mut rows, &mut artefacts)?;
            }
        } else if let Some(speech) = speech.as_ref().filter(|_| found.modality != Modality::Eye) {
            // Words alone have no length to fill, so their last window may be short.
            let last_s = if found.modality == Modality::Audio {
                speech.duration_s() - length_s
            } else {
                speech.duration_s() - 1e-6
            };
            for start_s in (0..)
                .map(|index| f64::from(index) * stride_s)
                .take_while(|&start_s| start_s <= last_s + 1e-9)
            {
                rows.push(start_s, &blocks[0])?;
            }
        } else {
            let rate_hz = main.channels[0].rate_hz;
            for segment in &main.segments {
                for (start, block) in
                    self.starts(&blocks, segment.start_s, segment.samples(rate_hz), rate_hz)
                {
                    rows.push(segment.start_s + start as f64 / rate_hz, block)?;
                }
            }
        }
        rows.flush()?;
        if let Some((mut alignment, track)) = note.get::<Alignment>().zip(track.as_ref()) {
            alignment.artefact_lag_s = artefacts.lag_s(track, &mut note.findings);
            note.set(&alignment);
        }
        match (rows.cut, rows.kept) {
            (0, _) => {
                return Err(Error::input(
                    "too_short",
                    format!("no window of {length_s}s fits in it"),
                ));
            }
            (cut, 0) => {
                return Err(Error::input(
                    "all_rejected",
                    format!("all its {cut} windows are rejected"),
                ));
            }
            (cut, kept) if kept < cut => {
                note.findings.push(Finding::new(
                    crate::recording::Severity::Info,
                    "rejected_windows",
                    format!("{} of its {cut} windows are rejected", cut - kept),
                ));
            }
            _ => {}
        }
        Ok(note)
    }
}
