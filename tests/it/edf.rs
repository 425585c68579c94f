//! Places in the header of an EDF file, for tests that alter a simulated recording.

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
