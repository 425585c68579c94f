//! Where the samples of an `.EEG` file lie. Its header points to control blocks, and these point to
//! a block of frames for each stretch that was recorded.

use chrono::NaiveDateTime;

use crate::base::error::{Error, Result};
use crate::formats::binary::{Number, corrupt};
use crate::formats::part::Part;
use crate::formats::records::Run;
use crate::formats::{File, limits};
use crate::recording::Finding;

/// Where a file's header, and a control block, have the count of their pointers.
const IN_HEADER: u64 = 0x91;
const IN_CONTROL_BLOCK: u64 = 0x11;
/// An entry in a list of pointers, and in a list of channels.
const POINTER_BYTES: usize = 20;
const CHANNEL_BYTES: usize = 10;
/// A block's header, up to its channels.
const FIXED_BYTES: usize = 0x27;

pub struct Block {
    /// Each channel's number on the device.
    pub codes: Vec<usize>,
    pub rate_hz: f64,
    pub begun: Option<NaiveDateTime>,
    /// Its frames.
    pub run: Run,
}

impl Block {
    /// With the frames that it states; `None` if the file ends inside its header.
    fn read(file: &dyn File, start: u64) -> Result<Option<Self>> {
        let Some(fixed) = Part::if_there(file, start, FIXED_BYTES)? else { return Ok(None) };
        let count = limits::channels(fixed.byte(0x26).into())?;
        let list_start = start + FIXED_BYTES as u64;
        let Some(list) = Part::if_there(file, list_start, count * CHANNEL_BYTES)? else {
            return Ok(None);
        };

        let rate_hz = fixed.count(Number::U16, 0x1a) & 0x3fff;
        let tenths = fixed.count(Number::U32, 0x1c);
        // The date is in binary-coded decimals.
        let digits: String = fixed.bytes(0x14, 6).iter().map(|two| format!("{two:02x}")).collect();
        Ok(Some(Self {
            codes: (0..count).map(|at| list.byte(at * CHANNEL_BYTES).into()).collect(),
            rate_hz: limits::rate(rate_hz as f64)?,
            begun: NaiveDateTime::parse_from_str(&digits, "%y%m%d%H%M%S").ok(),
            run: Run {
                start: list_start + (count * CHANNEL_BYTES) as u64,
                records: tenths * rate_hz / 10,
            },
        }))
    }

    /// Two bytes for each channel, and two for the markers.
    fn frame_bytes(&self) -> u64 {
        2 * (self.codes.len() as u64 + 1)
    }

    fn end(&self) -> u64 {
        self.run.start + self.run.records * self.frame_bytes()
    }

    /// In an EEG-1200A's file this block only stands in for the real one, which lies behind two
    /// more pointers and lasts to the end of the file.
    fn extended(mut self, file: &dyn File, extension: u64) -> Result<Self> {
        let follow = |at| Ok::<_, Error>(Part::read(file, at, 4)?.count(Number::U32, 0));
        let start = follow(follow(extension + 18)? + 20)?;
        let count = Part::read(file, start + 68, 2)?.count(Number::U16, 0) as usize;
        let list = Part::read(file, start + 72, limits::channels(count)? * CHANNEL_BYTES)?;

        let code = |at| list.count(Number::U16, at * CHANNEL_BYTES) as usize;
        self.codes = (0..count).map(code).collect();
        self.run.start = start + 72 + (count * CHANNEL_BYTES) as u64;
        self.run.records = (file.size() - self.run.start).div_ceil(self.frame_bytes());
        Ok(self)
    }
}

/// The pointers that follow their count; `None` if the file ends among them.
fn pointers(file: &dyn File, at: u64) -> Result<Option<Vec<u64>>> {
    let Some(count) = Part::if_there(file, at, 1)? else { return Ok(None) };
    let count = usize::from(count.byte(0));

    let list = Part::if_there(file, at + 1, count * POINTER_BYTES)?;
    let pointer = |list: &Part, index| list.count(Number::U32, index * POINTER_BYTES);
    Ok(list.map(|list| (0..count).map(|index| pointer(&list, index)).collect()))
}

/// The blocks as they are stated, and whether the file ends before the last one's header does.
fn stated(file: &dyn File) -> Result<(Vec<Block>, bool)> {
    let mut blocks: Vec<Block> = Vec::new();
    let Some(controls) = pointers(file, IN_HEADER)? else { return Ok((blocks, true)) };

    for control in controls {
        let Some(starts) = pointers(file, control + IN_CONTROL_BLOCK)? else {
            return Ok((blocks, true));
        };
        for start in starts.into_iter().filter(|&start| start > 0) {
            if blocks.last().is_some_and(|last| start < last.end()) {
                return Err(corrupt("its blocks of samples overlap"));
            }
            let Some(block) = Block::read(file, start)? else { return Ok((blocks, true)) };
            blocks.push(block);
        }
    }
    Ok((blocks, false))
}

/// Where the further header of an EEG-1200A's file lies, if it has one.
fn extension(file: &dyn File) -> Result<Option<u64>> {
    let header = Part::read(file, 0, 0x3f2)?;
    let start = header.count(Number::U32, 0x3ee);
    Ok((header.bytes(0, 8) == b"EEG-1200" && start > 0).then_some(start))
}

/// At least one block. All have the same channels and rate, and frames that the file holds.
pub fn read(file: &dyn File, findings: &mut Vec<Finding>) -> Result<Vec<Block>> {
    let (mut blocks, mut is_cut) = stated(file)?;
    if let Some(extension) = extension(file)? {
        if blocks.len() > 1 {
            let message = "it is an EEG-1200A's file of several blocks, and only those of one are \
                           read; export it as EDF";
            return Err(Error::input("unknown_format", message));
        }
        blocks = Vec::from_iter(blocks.pop().map(|own| own.extended(file, extension)).transpose()?);
    }

    // A block that was not closed may state too few frames, or none.
    if let Some(last) = blocks.last() {
        let unread_s =
            (file.size().saturating_sub(last.end()) / last.frame_bytes()) as f64 / last.rate_hz;
        if unread_s >= 1.0 && !is_cut {
            let message =
                format!("it has room for {unread_s:.0} s more than it states, which are not read");
            findings.push(Finding::warning("trailing_data", message));
        }
    }

    for block in &mut blocks {
        let held = (file.size() - block.run.start) / block.frame_bytes();
        is_cut |= held < block.run.records;
        block.run.records = block.run.records.min(held);
    }
    blocks.retain(|block| block.run.records > 0);

    let Some(first) = blocks.first() else {
        return Err(Error::input(
            if is_cut { "truncated" } else { "empty" },
            "it holds no samples",
        ));
    };
    if blocks.iter().any(|block| block.codes != first.codes || block.rate_hz != first.rate_hz) {
        let message = "its channels or its rate change after a pause; export each part as EDF";
        return Err(Error::input("several_recordings", message));
    }

    if is_cut {
        let frames: u64 = blocks.iter().map(|block| block.run.records).sum();
        let message = format!("the data ends after {frames} samples, of more");
        findings.push(Finding::warning("truncated", message));
    }
    Ok(blocks)
}
