//! Samples that lie in a file as plain numbers. Only the frames that are asked for are fetched.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::File;
use super::binary::{Number, finite};
use crate::base::error::{Error, Result};
use crate::recording::{Finding, Samples, Segment};

/// The frames that begin a segment, each with its time if that is known.
pub type Breaks = Vec<(usize, Option<f64>)>;

/// Some frames in one place. A frame is one sample of every channel.
#[derive(Clone, Copy)]
struct Block {
    /// In bytes from the start of the file.
    start: u64,
    /// How many frames come before it.
    first: usize,
    frames: usize,
}

/// Channels of one rate, in blocks of frames.
pub struct Raster {
    file: Arc<dyn File>,
    number: Number,
    big_endian: bool,
    /// Whether a block holds one channel after another, and not one frame after another.
    planar: bool,
    /// What each channel's numbers are multiplied by, after `zero` is taken from them.
    pub gains: Vec<f64>,
    pub zero: f64,
    blocks: Vec<Block>,
    /// Each segment's first frame.
    firsts: Vec<usize>,
}

impl Raster {
    /// Little-endian, frame after frame, and without frames so far. There is at least one channel.
    pub fn new(file: Arc<dyn File>, number: Number, gains: Vec<f64>) -> Self {
        Self {
            file,
            number,
            big_endian: false,
            planar: false,
            gains,
            zero: 0.0,
            blocks: Vec::new(),
            firsts: vec![0],
        }
    }

    pub fn laid_out(self, big_endian: bool, planar: bool) -> Self {
        Self { big_endian, planar, ..self }
    }

    pub fn frames(&self) -> usize {
        self.blocks.last().map_or(0, |last| last.first + last.frames)
    }

    pub fn frame_bytes(&self) -> u64 {
        (self.number.bytes() * self.gains.len()) as u64
    }

    /// Adds the frames from `start` on: as many as are `stated`, or else up to the end. A file that
    /// is cut short gives its whole frames and a finding.
    pub fn add(
        &mut self,
        start: u64,
        stated: Option<u64>,
        findings: &mut Vec<Finding>,
    ) -> Result<()> {
        let bytes = self.file.size().saturating_sub(start);
        let held = bytes / self.frame_bytes();
        let (is_cut, expected) = match stated {
            Some(stated) => (stated > held, stated),
            None => (!bytes.is_multiple_of(self.frame_bytes()), held),
        };
        if is_cut {
            let of = if stated.is_some() { expected.to_string() } else { "more".to_owned() };
            let cut = format!("the data ends after {held} samples, of {of}");
            // The channels of such a block could not be told apart.
            if self.planar || self.frames() as u64 + held == 0 {
                return Err(Error::input("truncated", cut));
            }
            findings.push(Finding::warning("truncated", cut));
        }

        let frames = expected.min(held) as usize;
        self.blocks.push(Block { start, first: self.frames(), frames });
        Ok(())
    }

    /// Begins a segment at each of these frames. It starts at its given time, or else when the one
    /// before ends.
    pub fn divide(&mut self, rate_hz: f64, mut breaks: Breaks) -> Vec<Segment> {
        breaks.insert(0, (0, None));
        breaks.retain(|(frame, _)| *frame < self.frames());
        breaks.sort_by_key(|(frame, _)| *frame);
        breaks.dedup_by_key(|(frame, _)| *frame);
        self.firsts = breaks.iter().map(|(frame, _)| *frame).collect();

        let ends = self.firsts.iter().skip(1).copied().chain([self.frames()]);
        let mut segments = Vec::new();
        // The sum of the pauses so far. It never shrinks, so segments cannot overlap.
        let mut paused_s = 0.0_f64;
        for ((first, time_s), end) in breaks.into_iter().zip(ends) {
            paused_s = paused_s.max(time_s.unwrap_or(0.0) - first as f64 / rate_hz);
            segments.push(Segment {
                start_s: first as f64 / rate_hz + paused_s,
                duration_s: (end - first) as f64 / rate_hz,
            });
        }
        segments
    }

    /// The bytes from one sample of a channel to its next.
    fn step(&self) -> usize {
        if self.planar { self.number.bytes() } else { self.frame_bytes() as usize }
    }

    /// For each channel, the bytes from its sample in the first of a block's `frames`.
    fn fetch(&self, block: &Block, frames: Range<usize>, channels: &[usize]) -> Result<Vec<Bytes>> {
        let offset = |steps: usize| block.start + (steps * self.step()) as u64;
        let span = |skipped: usize| offset(skipped + frames.start)..offset(skipped + frames.end);
        if self.planar {
            let spans: Vec<_> =
                channels.iter().map(|channel| span(channel * block.frames)).collect();
            return self.file.read(&spans);
        }

        let bytes = self.file.read_one(span(0))?;
        let width = self.number.bytes();
        Ok(channels
            .iter()
            .map(|channel| bytes.slice((channel * width).min(bytes.len())..))
            .collect())
    }
}

impl Samples for Raster {
    fn read(
        &self,
        segment: usize,
        channels: &[usize],
        range: Range<usize>,
    ) -> Result<Vec<Vec<f32>>> {
        let from = self.firsts[segment] + range.start;
        let to = self.firsts[segment] + range.end;
        let before = self.blocks.partition_point(|block| block.first + block.frames <= from);

        let mut out = vec![Vec::new(); channels.len()];
        for block in self.blocks[before..].iter().take_while(|block| block.first < to) {
            let start = from.max(block.first) - block.first;
            let end = to.min(block.first + block.frames) - block.first;
            let fetched = self.fetch(block, start..end, channels)?;

            for ((out, bytes), &channel) in out.iter_mut().zip(fetched).zip(channels) {
                let scale = |value: f64| finite((value - self.zero) * self.gains[channel]);
                out.extend(self.number.decode(&bytes, self.step(), self.big_endian, scale));
            }
        }
        Ok(out)
    }
}
