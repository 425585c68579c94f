//! The worker that cuts one sitting's recordings into windows.
//!
//! The main recording decides where windows lie, and none crosses a gap in it or the edge of a
//! block, or overlaps a stretch that is marked as bad. The other recordings are looked up at
//! those times.

use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};

use super::around::{self, Place, Trial, Uncut};
use super::artefacts::RemovedRow;
use super::bad::BadStretches;
use super::blinks::FrontalEeg;
use super::blocks::Block;
use super::chain::{Chain, Lane};
use super::coverage::Accounts;
use super::designs::Designs;
use super::eeg::{Cleaned, Cleaner};
use super::eye::Alignment;
use super::ledger::{Ledger, Status};
use super::pairs::is_speech;
use super::rows::{Extras, Rows, Tally};
use super::settings::Setup;
use super::settings::{Spacing, Windows};
use super::speech::{OtherSpeakers, Speech, Turns};
use super::track::Track;
use super::transcribe::Recognised;
use crate::base::error::{Error, Kind, Result, Within};
use crate::catalog::opener::Opener;
use crate::dsp::clock::Fit;
use crate::engine::cohort::{Fault, Found};
use crate::engine::tables::Site;
use crate::engine::work::note::{Note, UNREADABLE};
use crate::engine::work::worker::{Emit, Worker};
use crate::lake::rows::Names;
use crate::lake::store::Store;
use crate::recording::{BLOCK_SAMPLES, Event, Finding, Modality, Recording};
use crate::training::windows::WindowRow;

/// With many channels one read would be shorter than its filter's margins, so it is at least this
/// long.
const MIN_READ_S: f64 = 60.0;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Sitting {
    /// The recording that gives the windows their clock, and then those that go with it.
    pub recordings: Vec<Found>,
    /// What `transcribe` made of its sound.
    pub recognised: Option<Recognised>,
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
    /// One for each cohort.
    pub setups: Vec<Setup>,
    #[serde(skip)]
    pub designs: Designs,
}

/// An eye recording that goes with the EEG.
struct AlignedEye {
    recording: Recording,
    /// From the EEG's clock to the tracker's.
    clock: Fit,
    alignment: Alignment,
}

impl AlignedEye {
    fn events_on_eeg_clock(&self) -> Vec<Event> {
        let moved = |event: &Event| Event {
            onset_s: (event.onset_s - self.clock.offset_s) / (1.0 + self.clock.drift),
            ..event.clone()
        };
        self.recording.events.iter().map(moved).collect()
    }
}

/// Where a window begins.
struct Start<'a> {
    /// Counted in its segment.
    sample: usize,
    place: Place<'a>,
}

impl Cutter {
    fn setup(&self, found: &Found) -> &Setup {
        let own = self.setups.iter().find(|setup| setup.cohort == found.cohort);
        own.expect("a file is found in a source")
    }

    /// A recording that goes with the main one. It could be read when it was catalogued, so a
    /// failure may pass.
    fn open_partner(&self, found: &Found) -> Result<Recording> {
        self.opener
            .open(found)
            .map_err(|error| Error::new(Kind::Input(UNREADABLE), error))
            .within(&found.path)
    }

    /// The eye recording beside the main one. One that cannot be aligned leaves only a finding.
    fn aligned_eye(
        &self,
        sitting: &Sitting,
        main: &Recording,
        findings: &mut Vec<Finding>,
    ) -> Result<Option<AlignedEye>> {
        let partners = &sitting.recordings[1..];
        let Some(found) = partners.iter().find(|found| found.modality == Modality::Eye) else {
            return Ok(None);
        };

        let recording = self.open_partner(found)?;
        let align = self.settings.align.as_ref().expect("pairs are made only with `align`");
        match align.fit(main, &recording, self.settings.markers.as_ref()) {
            Ok(clock) => {
                let alignment = Alignment::new(&found.id, align, clock);
                Ok(Some(AlignedEye { recording, clock, alignment }))
            }
            Err(why) => {
                let path = &found.path;
                let message =
                    format!("`{path}` cannot be aligned, so these windows have no eye data: {why}");
                findings.push(Finding::warning("unaligned", message));
                Ok(None)
            }
        }
    }

    /// The sitting's sound and words after their steps, if it has either.
    fn speech(
        &self,
        sitting: &Sitting,
        main: &Recording,
        findings: &mut Vec<Finding>,
    ) -> Result<Option<Speech>> {
        let open = |modality| {
            let found = sitting.recordings.iter().find(|found| found.modality == modality);
            found.map(|found| self.open_partner(found)).transpose()
        };

        let partner;
        let audio = if main.modality == Modality::Audio {
            Some(main)
        } else {
            partner = open(Modality::Audio)?;
            partner.as_ref()
        };
        let mut turns = open(Modality::Transcript)?.map(Turns::from);
        if let Some(recognised) = &sitting.recognised {
            turns = recognised.read(&self.lake)?;
        }
        if audio.is_none() && turns.is_none() {
            return Ok(None);
        }

        // On another recording's clock, speech must keep its times.
        let others =
            if is_speech(main.modality) { OtherSpeakers::CutOut } else { OtherSpeakers::Silenced };
        let speech = Speech::new(audio, turns, others, findings)?;
        Ok(Some(speech.after(self.settings.audio_steps(), &self.designs)?))
    }

    /// The blocks that the main recording's events mark, or else the eye tracker's. Without
    /// `blocks`, and for speech, the whole recording is one.
    fn blocks(
        &self,
        found: &Found,
        main: &Recording,
        eye: Option<&AlignedEye>,
    ) -> Result<Vec<Block>> {
        let Some(patterns) = self.settings.blocks.as_ref().filter(|_| !is_speech(found.modality))
        else {
            let whole = Block { start_s: 0.0, end_s: f64::INFINITY, task: found.task.clone() };
            return Ok(vec![whole]);
        };

        let mut blocks = patterns.find(&main.events);
        if let Some(eye) = eye
            && blocks.is_empty()
        {
            blocks = patterns.find(&eye.events_on_eeg_clock());
        }
        if blocks.is_empty() {
            return Err(Error::input("no_blocks", "none of its events begins one of the `blocks`"));
        }
        Ok(blocks)
    }

    /// The trials that the main recording's events mark, or else the eye tracker's; `None` if its
    /// windows are not cut at events.
    fn trials(&self, main: &Recording, eye: Option<&AlignedEye>) -> Option<Vec<Trial>> {
        let around = self.settings.around.as_ref().filter(|_| !is_speech(main.modality))?;
        let own = around.trials(&main.events);
        match eye {
            Some(eye) if own.is_empty() => Some(around.trials(&eye.events_on_eeg_clock())),
            _ => Some(own),
        }
    }

    /// The eye data after its steps: the partner's, or the main recording's own.
    fn track(
        &self,
        found: &Found,
        main: &Recording,
        eye: Option<&AlignedEye>,
        findings: &mut Vec<Finding>,
    ) -> Result<Option<Track>> {
        let (recording, clock) = match eye {
            Some(eye) => (&eye.recording, eye.clock),
            None if found.modality == Modality::Eye => (main, Fit::default()),
            None => return Ok(None),
        };
        let screen = self.setup(found).screen;
        Ok(Some(Track::new(recording, self.settings.eye_steps(), screen, clock, findings)?))
    }

    /// The windows that fit in a segment of `length` samples, in order: one at each place that has
    /// a trial, and as many as fit in each other's block.
    fn starts<'a>(
        &self,
        places: &[Place<'a>],
        rows: &mut Rows,
        segment_start_s: f64,
        length: usize,
        rate_hz: f64,
    ) -> Vec<Start<'a>> {
        let size = self.settings.samples(rate_hz);
        let stride_s = self.settings.stride_s();
        let sample_at = |time_s: f64| (time_s * rate_hz).round() as usize;

        let mut starts = Vec::new();
        for &place in places {
            if let Some((around, trial)) = self.settings.around.as_ref().zip(place.trial) {
                let first = around.first_sample(trial, segment_start_s, rate_hz);
                if let Some(sample) = first.filter(|sample| sample.saturating_add(size) <= length) {
                    rows.uncut.iter_mut().for_each(|uncut| uncut.remove(trial));
                    starts.push(Start { sample, place });
                }
                continue;
            }

            let block = place.block;
            let from_s = (block.start_s - segment_start_s).max(0.0);
            let end = sample_at(block.end_s - segment_start_s).min(length);
            let candidates = (0..).map(|index| sample_at(from_s + f64::from(index) * stride_s));
            let fitting = candidates.take_while(|sample| sample.saturating_add(size) <= end);
            starts.extend(fitting.map(|sample| Start { sample, place }));
        }

        starts.sort_by_key(|start| start.sample);
        starts.dedup_by(|a, b| {
            a.sample == b.sample
                && a.place.block.task == b.place.block.task
                && a.place.trial.is_none()
        });
        starts
    }

    /// Cleans and cuts the EEG. Returns what `ica` removed.
    fn cut_eeg(
        &self,
        cleaner: &Cleaner,
        places: &[Place],
        rows: &mut Rows,
        mut frontal: Option<&mut FrontalEeg>,
        findings: &mut Vec<Finding>,
    ) -> Result<Vec<RemovedRow>> {
        let mains_hz = cleaner.recording.facts.mains_hz;
        let steps = self.settings.eeg_steps().iter().map(|step| step.at_mains(mains_hz));
        let steps: Vec<_> = steps.collect::<Result<_>>()?;

        let Cleaned { chains, removed } = cleaner.clean(&steps, findings)?;
        enter_cleaning(&mut rows.tally.ledger, cleaner, &chains);
        for chain in chains {
            self.cut_segment(&chain, cleaner.bad, places, rows, frontal.as_deref_mut())?;
        }
        Ok(removed)
    }

    fn cut_segment(
        &self,
        chain: &Chain,
        bad: &BadStretches,
        places: &[Place],
        rows: &mut Rows,
        mut frontal: Option<&mut FrontalEeg>,
    ) -> Result<()> {
        let Lane { rate_hz, length, .. } = chain.lanes[0];
        let size = self.settings.samples(rate_hz);
        if size < 2 {
            let message = format!("at {rate_hz} Hz a window has fewer than two samples");
            return Err(Error::input("unsuitable_rate", message));
        }

        let lanes = chain.all_lanes();
        let names: Names = chain.lanes.iter().map(|lane| lane.name.clone()).collect();
        rows.set_eeg_layout(names.clone(), rate_hz);

        let time_s = |sample: usize| chain.start_s + sample as f64 / rate_hz;
        let read_samples = (BLOCK_SAMPLES / lanes.len()).max((MIN_READ_S * rate_hz) as usize);
        let steps =
            self.settings.eeg_steps().iter().map(|step| self.settings.on_window_clock(step));
        let steps: Vec<_> = steps.collect();
        let starts = self.starts(places, rows, chain.start_s, length, rate_hz);
        let mut rest = &starts[..];
        while !rest.is_empty() {
            // One read serves all the windows that end within it, and at least one.
            let first = rest[0].sample;
            let count = rest.partition_point(|start| start.sample + size <= first + read_samples);
            let (together, later) = rest.split_at(count.max(1));
            rest = later;

            let end = together[together.len() - 1].sample + size;
            let signals = (chain.read)(&lanes, first..end)?;
            if let Some(frontal) = &mut frontal {
                frontal.add(&names, &signals, time_s(first), rate_hz);
            }

            for (done, &Start { sample, place }) in together.iter().enumerate() {
                if bad.touch(time_s(sample)..time_s(sample + size)) {
                    rows.skip_bad(time_s(sample));
                    continue;
                }

                let channels = signals.iter().map(|samples| &samples[sample - first..][..size]);
                rows.reserve_eeg(together.len() - done, lanes.len() * size);
                rows.push_eeg(time_s(sample), place, channels, size, &steps)?;
            }
        }
        Ok(())
    }

    /// Cuts windows by the segments of a recording that is not EEG.
    fn cut_by_segments(&self, main: &Recording, places: &[Place], rows: &mut Rows) -> Result<()> {
        let rate_hz = main.channels[0].rate_hz;
        for segment in &main.segments {
            for start in
                self.starts(places, rows, segment.start_s, segment.samples(rate_hz), rate_hz)
            {
                rows.push(segment.start_s + start.sample as f64 / rate_hz, start.place)?;
            }
        }
        Ok(())
    }

    /// Cuts speech on its own clock, which a recording of the modality `main` gives.
    fn cut_speech(
        &self,
        speech: &Speech,
        main: Modality,
        block: &Block,
        rows: &mut Rows,
    ) -> Result<()> {
        let Spacing { length_s, stride_s } = self.settings.spacing(main);
        // Words alone have no length to fill, so their last window may be short.
        let needed_s = if main == Modality::Audio { length_s } else { 1e-6 };
        let last_s = speech.duration_s() - needed_s;

        let starts_s = (0..).map(|index| f64::from(index) * stride_s);
        for start_s in starts_s.take_while(|&start_s| start_s <= last_s + 1e-9) {
            rows.push(start_s, block.into())?;
        }
        Ok(())
    }
}

/// The main recording's ledger, with the time outside its blocks.
fn open_ledger(main: &Recording, speech: Option<&Speech>, blocks: &[Block]) -> Ledger {
    let mut ledger = match speech {
        Some(speech) if is_speech(main.modality) => speech.ledger(),
        _ => Ledger::new(&main.segments, main.channels[0].rate_hz),
    };
    let spans_s = blocks.iter().map(|block| block.start_s..block.end_s);
    ledger.enter_outside(Status::OutsideBlocks, spans_s.collect());
    ledger
}

/// Enters the time that the EEG's `chains` have lost, and its bad stretches.
fn enter_cleaning(ledger: &mut Ledger, cleaner: &Cleaner, chains: &[Chain]) {
    let mut left_s = Vec::new();
    for chain in chains {
        let Lane { rate_hz, length, .. } = chain.lanes[0];
        left_s.push(chain.start_s..chain.start_s + length as f64 / rate_hz);
        ledger.sample_s = 1.0 / rate_hz;
    }
    ledger.enter_outside(Status::Cropped, left_s);

    if let Some(start_s) = cleaner.recording.facts.padded_from_s {
        ledger.enter(Status::Padding, start_s..f64::INFINITY);
    }
    for span_s in &cleaner.bad.spans {
        ledger.enter(Status::MarkedBad, span_s.clone());
    }
}

/// The accounts of the main recording, and of the eye data and the sound that go with it.
fn accounts(main: Modality, tally: &Tally, eye: Option<&AlignedEye>, extras: Extras) -> Accounts {
    let own = tally.ledger.account();
    let mut accounts = Accounts::default();
    if let Some(AlignedEye { recording, clock, .. }) = eye {
        let mut ledger = Ledger::new(&recording.segments, recording.channels[0].rate_hz);
        ledger.follow(&own, &tally.with_eye_s, Status::LostGaze, |time_s| clock.map(time_s));
        accounts.0.insert(Modality::Eye, ledger.account());
    }
    if let Some(speech) =
        extras.speech.filter(|speech| speech.rate_hz.is_some() && !is_speech(main))
    {
        let mut ledger = speech.ledger();
        let spoken_s = |time_s| time_s + extras.speech_offset_s;
        ledger.follow(&own, &tally.with_sound_s, Status::Remainder, spoken_s);
        accounts.0.insert(Modality::Audio, ledger.account());
    }

    if main != Modality::Transcript {
        accounts.0.insert(main, own);
    }
    accounts
}

impl Worker for Cutter {
    const NAME: &str = "windows";
    type Brief = Self;
    type Item = Sitting;

    fn new(cutter: Self, _: &Site) -> Result<Self> {
        cutter.opener.require_roots()?;
        Ok(cutter)
    }

    fn schema(&self) -> Result<SchemaRef> {
        let at_events = self.settings.around.is_some();
        Ok(WindowRow::with_signals(&[], Default::default(), at_events)?.schema())
    }

    fn process(&self, sitting: &Sitting, emit: Emit) -> Result<Note> {
        let found = &sitting.recordings[0];
        let mut findings: Vec<Finding> = sitting.unpaired.iter().cloned().collect();

        let main = self.opener.open(found)?;
        let eye = self.aligned_eye(sitting, &main, &mut findings)?;
        let speech = self.speech(sitting, &main, &mut findings)?;
        let blocks = self.blocks(found, &main, eye.as_ref())?;
        let track = self.track(found, &main, eye.as_ref(), &mut findings)?;

        let speech_offset_s = match self.settings.audio_offset {
            Some(offset) if !is_speech(found.modality) => offset.0,
            _ => 0.0,
        };
        let extras = Extras { track: track.as_ref(), speech: speech.as_ref(), speech_offset_s };
        let ledger = open_ledger(&main, speech.as_ref(), &blocks);
        let mut rows =
            Rows::new(found, self.settings.spacing(found.modality), ledger, extras, emit);

        let trials = self.trials(&main, eye.as_ref());
        let places = match &trials {
            Some(trials) => around::places(trials, &blocks)?,
            None => blocks.iter().map(Place::from).collect(),
        };
        rows.uncut = self.settings.around.as_ref().map(|_| Uncut::new(&places));
        if trials.is_some() {
            rows.tally.ledger.enter(Status::OutsideEvents, 0.0..f64::INFINITY);
        }

        let mut frontal = FrontalEeg::default();
        let mut removed = Vec::new();
        match (found.modality, &speech) {
            (Modality::Eeg, _) => {
                let cleaner = Cleaner {
                    recording: &main,
                    faults: &sitting.faults,
                    bad: &BadStretches::of(&main, self.settings.bad.as_ref()),
                    designs: &self.designs,
                    montage: &self.setup(found).montage,
                };
                let frontal = track.is_some().then_some(&mut frontal);
                removed = self.cut_eeg(&cleaner, &places, &mut rows, frontal, &mut findings)?;
            }
            (Modality::Audio | Modality::Transcript, Some(speech)) => {
                self.cut_speech(speech, found.modality, &blocks[0], &mut rows)?;
            }
            _ => self.cut_by_segments(&main, &places, &mut rows)?,
        }
        let tally = rows.finish(&mut findings)?;

        let mut note = Note::with_findings(findings);
        note.set(&accounts(found.modality, &tally, eye.as_ref(), extras));
        note.incomplete = sitting.recognised.as_ref().is_some_and(|recognised| recognised.failed);
        if let Some((eye, track)) = eye.zip(track) {
            let artefact_lag_s = frontal.blink_lag_s(&track, &mut note.findings);
            note.set(&Alignment { artefact_lag_s, ..eye.alignment });
        }
        if !removed.is_empty() {
            note.set(&removed);
        }
        Ok(note)
    }
}
