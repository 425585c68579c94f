//! Whether the samples have 16 or 32 bits, which no field of the header states. Either way gives
//! numbers, so the answer is checked against the samples, and any doubt is a finding.

use super::Layout;
use crate::base::error::Result;
use crate::formats::File;
use crate::formats::binary::Number;
use crate::formats::part::Part;
use crate::recording::Finding;

/// How much of the data is looked at.
const PROBE_BYTES: u64 = 256 << 10;

pub fn find(file: &dyn File, layout: &Layout, findings: &mut Vec<Finding>) -> Result<Number> {
    let stated = by_header(file, layout)?;
    let seen = by_samples(file, layout)?;
    let number = stated.or(seen).unwrap_or(Number::I16);

    let doubt = match (stated, seen) {
        (None, None) => "neither its header nor its samples tell",
        (Some(stated), Some(seen)) if stated != seen => "its header and its samples disagree on",
        _ => return Ok(number),
    };
    let message = format!(
        "{doubt} whether a sample has 16 or 32 bits; it is read with {}. \
         If its length or its signals look wrong, export it as EDF",
        8 * number.bytes()
    );
    findings.push(Finding::warning("assumed_layout", message));
    Ok(number)
}

/// The width at which the stated samples just reach the event table, or that a trailer states.
fn by_header(file: &dyn File, layout: &Layout) -> Result<Option<Number>> {
    let fills = |number: &Number| {
        layout.table == Some(layout.start + layout.stated_frames * layout.frame_bytes(*number))
    };
    if let Some(number) = [Number::I16, Number::I32].into_iter().find(fills) {
        return Ok(Some(number));
    }

    if layout.table.is_none_or(|table| layout.trailer < table) {
        return Ok(None);
    }
    let flag = Part::if_there(file, layout.trailer + 52, 1)?;
    Ok(flag.filter(|flag| flag.byte(0) == 1).map(|_| Number::I32))
}

/// Takes the data for 32-bit samples, and follows their halves in time. Upper halves stand almost
/// still, or else the lower ones jump at random. Two 16-bit samples move alike.
fn by_samples(file: &dyn File, layout: &Layout) -> Result<Option<Number>> {
    // From the middle, since a recording may begin flat.
    let bytes = layout.table.unwrap_or(file.size()).saturating_sub(layout.start);
    let length = bytes.min(PROBE_BYTES);
    let skipped = (bytes - length) / 8 * 4;
    let probe = Part::read(file, layout.start + skipped, length as usize)?;
    let halves = Number::I16.decode(probe.bytes(0, length as usize), 2, false, |half| half);

    let to_next = if layout.block_bytes.is_some() { 2 } else { 2 * layout.channels };
    let steps = |first: usize| {
        let pairs = halves.iter().zip(halves.iter().skip(to_next)).skip(first).step_by(2);
        pairs.map(|(before, after)| (after - before).abs())
    };
    let lower_moves = steps(0).filter(|&step| step > 1.0).count();
    let upper_moves = steps(1).filter(|&step| step > 1.0).count();
    let lower_jumps = steps(0).filter(|&step| step > 8192.0).count();

    Ok(if lower_moves < 100 {
        None
    } else if 20 * upper_moves < lower_moves || 2 * lower_jumps > lower_moves {
        Some(Number::I32)
    } else if 2 * upper_moves > lower_moves {
        Some(Number::I16)
    } else {
        None
    })
}
