//! Relative band power.
//!
//! A band that holds no bin of the spectrum has no value, and a flat channel has no relative power.

/// The total spans the lowest band to the highest, with any gaps between the bands.
pub(super) fn relative(band_powers: &[f32], spectrum: &[f32], out: &mut Vec<f32>) {
    let total: f32 = spectrum.iter().sum();
    out.extend(band_powers.iter().map(|power| power / total));
}
