//! Samples that lie in a file as plain numbers.

use std::ops::Range;
use std::sync::Arc;

use super::File;
use super::binary::{Number, finite};
use crate::base::error::{Error, Result};
use crate::recording::{Finding, Samples, Segment};

/// The frames that begin a segment, each with its time if that is known.
pub type Breaks = Vec<(usize, Option<f64>)>;

/// Some frames in one place. A frame is one sample of every channel.
#[derive(Clone, Copy)]
struct Block {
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
        if stated.map_or(!bytes.is_multiple_of(self.frame_bytes()), |stated| stated > held) {
            let cut = format!(
                "the data ends after {held} samples, of {}",
                stated.map_or("more".to_owned(), |stated| stated.to_string())
            );
            // The channels of such a block could not be told apart.
            if self.planar || self.frames() as u64 + held == 0 {
                return Err(Error::input("truncated", cut));
            }
            findings.push(Finding::warning("truncated", cut));
        }
        self.blocks.push(Block {
            start,
            first: self.frames(),
            frames: stated.unwrap_or(held).min(held) as usize,
        });
        Ok(())
    }

    /// Begins a segment at each of these frames. It starts at its given time, or else when the one before ends.
    pub fn divide(&mut self, rate_hz: f64, mut breaks: Breaks) -> Vec<Segment> {
        breaks.insert(0, (0, None));
        breaks.retain(|(frame, _)| *frame < self.frames());
        breaks.sort_by_key(|(frame, _)| *frame);
        breaks.dedup_by_key(|(frame, _)| *frame);
        self.firsts = breaks.iter().map(|(frame, _)| *frame).collect();
        let (ends, mut late_s) =
            (self.firsts.iter().skip(1).copied().chain([self.frames()]), 0.0_f64);
        let segment = |((first, time_s), end): ((usize, Option<f64>), usize)| {
            late_s = late_s.max(time_s.unwrap_or(0.0) - first as f64 / rate_hz);
            Segment {
                start_s: first as f64 / rate_hz + late_s,
                duration_s: (end - first) as f64 / rate_hz,
            }
        };
        breaks.into_iter().zip(ends).map(segment).collect()
    }
}

impl Samples for Raster {
    fn read(
        &self,
        segment: usize,
        channels: &[usize],
        range: Range<usize>,
    ) -> Result<Vec<Vec<f32>>> {
        let ([from, to], width) = (
            [range.start, range.end].map(|sample| self.firsts[segment] + sample),
            self.number.bytes(),
        );
        let mut out = vec![Vec::new(); channels.len()];
        let blocks =
            &self.blocks[self.blocks.partition_point(|block| block.first + block.frames <= from)..];
        for block in blocks.iter().take_while(|block| block.first < to) {
            let own = [from.max(block.first), to.min(block.first + block.frames)]
                .map(|frame| frame - block.first);
            let span = |skipped: usize, step: usize| {
                own.map(|frame| block.start + ((skipped + frame) * step) as u64)
            };
            let (step, bytes) = if self.planar {
                let spans = channels.iter().map(|channel| span(channel * block.frames, width));
                (width, self.file.read(&spans.map(|[start, end]| start..end).collect::<Vec<_>>())?)
            } else {
                let step = self.frame_bytes() as usize;
                let frames = self.file.read_one(span(0, step)[0]..span(0, step)[1])?;
                (
                    step,
                    channels
                        .iter()
                        .map(|channel| frames.slice((channel * width).min(frames.len())..))
                        .collect(),
                )
            };
            for ((out, bytes), &channel) in out.iter_mut().zip(bytes).zip(channels) {
                out.extend(self.number.decode(&bytes, step, self.big_endian, |value| {
                    finite((value - self.zero) * self.gains[channel])
                }));
            }
        }
        Ok(out)
    }
}
