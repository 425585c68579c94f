//! Small EDF files, and places in the header for tests that alter a simulated recording.

/// The part of the header that comes before the signals' fields. Each signal adds as much again.
pub const HEADER_BYTES: usize = 256;
pub const LABEL_BYTES: usize = 16;
/// A simulated recording has these, and one more signal for its annotations.
pub const ELECTRODES: usize = 18;

pub fn signals(bytes: &[u8]) -> usize {
    String::from_utf8_lossy(&bytes[252..HEADER_BYTES]).trim().parse().unwrap()
}

/// Writes a field, padded with spaces.
pub fn set_field(bytes: &mut [u8], offset: usize, width: usize, text: &str) {
    bytes[offset..offset + width].copy_from_slice(format!("{text:width$}").as_bytes());
}

pub fn label(bytes: &[u8], signal: usize) -> String {
    let field = &bytes[HEADER_BYTES + LABEL_BYTES * signal..][..LABEL_BYTES];
    String::from_utf8_lossy(field).trim().to_owned()
}

/// In a simulated recording, signal 0 is Fp1.
pub fn set_label(bytes: &mut [u8], signal: usize, label: &str) {
    set_field(bytes, HEADER_BYTES + LABEL_BYTES * signal, LABEL_BYTES, label);
}

/// Gives every electrode of a simulated recording this unit.
pub fn set_unit(bytes: &mut [u8], unit: &str) {
    // The units follow all labels and all transducers, of 80 bytes each.
    let start = HEADER_BYTES + signals(bytes) * (LABEL_BYTES + 80);
    for signal in 0..ELECTRODES {
        set_field(bytes, start + 8 * signal, 8, unit);
    }
}

/// The rate of the files that [`write`] makes.
pub const RATE_HZ: usize = 250;

/// Whole microvolts from -16 to 15.
pub fn noise(seconds: usize, seed: usize) -> Vec<i16> {
    let mut bytes = vec![0; seconds * RATE_HZ];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes.into_iter().map(|byte| i16::from(byte % 32) - 16).collect()
}

/// An EDF+ file of signals in microvolts. A note is an onset, a duration and a text.
pub fn write(signals: &[(&str, Vec<i16>)], notes: &[(f64, f64, &str)]) -> Vec<u8> {
    const NOTE_BYTES: usize = 256;
    let records = signals[0].1.len() / RATE_HZ;
    let count = signals.len() + 1;

    let size = HEADER_BYTES * (count + 1);
    let mut header = format!(
        "{:168}01.01.2000.00.00{size:<8}{:44}{records:<8}{:8}{count:<4}",
        "0", "EDF+C", "1"
    );
    for label in signals.iter().map(|(label, _)| *label).chain(["EDF Annotations"]) {
        header += &format!("{label:LABEL_BYTES$}");
    }
    let range = [("-32768", 8), ("32767", 8)];
    for (text, width) in [&[("", 80), ("uV", 8)], &range[..], &range, &[("", 80)]].concat() {
        header += &format!("{text:width$}").repeat(count);
    }
    header += &format!("{RATE_HZ:<8}").repeat(signals.len());
    header += &format!("{:<8}{}", NOTE_BYTES / 2, " ".repeat(32 * count));

    let mut bytes = header.into_bytes();
    for record in 0..records {
        for (_, samples) in signals {
            let own = &samples[record * RATE_HZ..][..RATE_HZ];
            bytes.extend(own.iter().flat_map(|sample| sample.to_le_bytes()));
        }

        let mut list = format!("+{record}\x14\x14\0");
        for (onset_s, duration_s, text) in notes.iter().filter(|_| record == 0) {
            list += &format!("+{onset_s}\x15{duration_s}\x14{text}\x14\0");
        }
        bytes.extend(format!("{list:\0<NOTE_BYTES$}").bytes());
    }
    bytes
}

/// A file of noise on these channels, which differs with the seed.
pub fn of_noise(labels: &[&str], seconds: usize, seed: usize) -> Vec<u8> {
    let signal = |(at, &label)| (label, noise(seconds, 1000 * seed + at));
    write(&labels.iter().enumerate().map(signal).collect::<Vec<_>>(), &[])
}
