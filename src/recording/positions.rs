//! Where electrodes are on the head, taken as a unit sphere.

use std::collections::BTreeMap;

use nalgebra::{Matrix3, Matrix4, Rotation3, Unit, Vector3, Vector4};
use serde::{Deserialize, Serialize};

use super::electrodes::canonical;

/// To the right, to the nose, and up.
pub type Position = [f32; 3];

/// The rows of the 10-5 system from nasion to inion, a twentieth of the way apart. A row has
/// another name at the temples.
const ROWS: [&str; 21] = [
    "N", "NFP", "FP", "AFP", "AF", "AFF", "F", "FFC FFT", "FC FT", "FCC FTT", "C T", "CCP TTP",
    "CP TP", "CPP TPP", "P", "PPO", "PO", "POO", "O", "OI", "I",
];

/// The point at these degrees from the nose towards the right, and above the equator.
fn at(azimuth: f64, elevation: f64) -> Vector3<f64> {
    let (right, front) = azimuth.to_radians().sin_cos();
    let (up, level) = elevation.to_radians().sin_cos();
    Vector3::new(right * level, front * level, up)
}

/// The point `steps` from the middle of a row, towards the left (`side` -1) or the right (1). A row
/// is the circle through its middle and its two ends on the 10 % ring, in eight equal steps.
fn along_row(index: usize, side: f64, steps: f64) -> Vector3<f64> {
    let middle = at(0.0, 9.0 * index as f64);
    let [end, other_end] = [side, -side].map(|side| at(side * 9.0 * index as f64, 18.0));

    let axis = Unit::new_normalize((end - middle).cross(&(other_end - end)));
    let centre = axis.scale(axis.dot(&middle));
    let angle = (middle - centre).angle(&(end - centre)) * steps / 4.0;
    Rotation3::from_axis_angle(&axis, angle) * middle
}

/// The position of an electrode of the 10-20, 10-10 or 10-5 system, from the system's geometry.
/// Nasion, inion and the preauricular points lie on the equator.
pub fn standard(label: &str) -> Option<Position> {
    let name = canonical(label);
    let (name, half) = match name.strip_suffix('H') {
        Some(whole) => (whole, 0.5),
        None => (name.as_str(), 0.0),
    };
    let (row, number) = match name.strip_suffix('Z') {
        Some(row) => (row, 0),
        None => {
            let row = name.trim_end_matches(|c: char| c.is_ascii_digit());
            let number: u8 = name[row.len()..].parse().ok()?;
            if !(1..=10).contains(&number) {
                return None;
            }
            (row, number)
        }
    };

    // Odd numbers are on the left, and each pair of numbers is a step further from the midline.
    let side = if number % 2 == 1 { -1.0 } else { 1.0 };
    let steps = f64::from(number.div_ceil(2)) - half;
    let index = ROWS.iter().position(|names| names.split(' ').any(|name| name == row));

    let point = match (row, index) {
        ("A", _) if steps == 1.0 => at(side * 90.0, -10.0),
        ("M", _) if steps == 1.0 => at(side * 108.0, -10.0),
        // The three rows at either end lie on rings around the head.
        (_, Some(index @ ..=2)) if steps <= 1.0 => at(side * (18.0 * steps), 9.0 * index as f64),
        (_, Some(index @ 18..)) if steps <= 1.0 => {
            at(side * (180.0 - 18.0 * steps), 9.0 * (20 - index) as f64)
        }
        // From the 10 % ring on, a row goes straight down.
        (_, Some(index @ 3..18)) if steps >= 4.0 => {
            at(side * 9.0 * index as f64, 18.0 * (5.0 - steps))
        }
        (_, Some(index @ 3..18)) => along_row(index, side, steps),
        _ => return None,
    };
    Some(point.cast().into())
}

/// The centre `c` of the sphere that fits the points `p` best: least squares on `|p|² = 2 c·p + k`.
fn centre(points: &[(String, [f64; 3])]) -> Vector3<f64> {
    let mut normal = Matrix4::<f64>::zeros();
    let mut right = Vector4::zeros();
    for &(_, [x, y, z]) in points {
        let row = Vector4::new(2.0 * x, 2.0 * y, 2.0 * z, 1.0);
        normal += row * row.transpose();
        right += row * (x * x + y * y + z * z);
    }

    match normal.try_inverse() {
        Some(inverse) if points.len() >= 8 => (inverse * right).xyz(),
        // A few points, or points in one plane, fit no one sphere, and are taken to be around the
        // origin.
        _ => Vector3::zeros(),
    }
}

/// The orthogonal matrix that brings the `directions` of points with standard names nearest to
/// their standard places. It is the identity unless they span all three axes.
fn alignment(points: &[(String, [f64; 3])], directions: &[Vector3<f64>]) -> Matrix3<f64> {
    let products = points.iter().zip(directions).filter_map(|((name, _), direction)| {
        Some(Vector3::from(standard(name)?).cast() * direction.transpose())
    });
    let svd = products.sum::<Matrix3<f64>>().svd(true, true);

    match svd.u.zip(svd.v_t) {
        Some((u, v_t)) if svd.singular_values.min() > 0.3 => u * v_t,
        _ => Matrix3::identity(),
    }
}

/// Positions by canonical name, beside those of the standard systems.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Montage(BTreeMap<String, Position>);

impl Montage {
    /// Projects measured points, in any unit, onto the sphere that fits them best. Enough standard
    /// names among them fix the axes; without those, x must point right, y to the nose and z up.
    pub fn fit(points: &[(String, [f64; 3])]) -> Result<Self, &'static str> {
        let centre = centre(points);
        let mut directions = Vec::new();
        for (_, point) in points {
            let direction = (Vector3::from(*point) - centre)
                .try_normalize(1e-12)
                .filter(|direction| direction.iter().all(|value| value.is_finite()));
            directions.push(direction.ok_or("an electrode lies at the centre of the head")?);
        }

        let turn = alignment(points, &directions);
        let mut positions = BTreeMap::new();
        for ((name, _), direction) in points.iter().zip(directions) {
            positions.insert(canonical(name), (turn * direction).cast().into());
        }
        Ok(Self(positions))
    }

    /// Adds the electrodes that it does not place yet.
    pub fn add(&mut self, other: Self) {
        for (name, position) in other.0 {
            self.0.entry(name).or_insert(position);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn position(&self, label: &str) -> Option<Position> {
        self.0.get(&canonical(label)).copied().or_else(|| standard(label))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_close;

    #[test]
    fn the_geometry_gives_the_systems_known_places() {
        for (name, expected) in [
            ("Cz", [0.0, 0.0, 1.0]),
            ("EEG T3-LE", [-0.951, 0.0, 0.309]),
            ("C4", [0.588, 0.0, 0.809]),
            ("Fp1", [-0.294, 0.905, 0.309]),
            ("F3", [-0.459, 0.580, 0.673]),
            ("PO4", [0.313, -0.799, 0.514]),
            ("FFC5h", [-0.621, 0.445, 0.646]),
            ("TP10", [0.951, -0.309, 0.0]),
            ("Oz", [0.0, -0.951, 0.309]),
        ] {
            assert_close(&standard(name).unwrap(), &expected, 2e-3);
        }
        assert!(
            ["E22", "Fp1-F7", "C11", "C0", "Z", "", "H"]
                .into_iter()
                .all(|name| standard(name).is_none())
        );
    }

    #[test]
    fn measured_points_are_centred_scaled_and_turned() {
        let names = ["Fp1", "Fp2", "F7", "F8", "Cz", "T7", "T8", "O1", "O2", "Pz", "C3"];
        let measured = |name: &str| standard(name).unwrap().map(f64::from);
        // In millimetres, off centre, with x to the nose and y to the left; `C3` goes by another
        // name.
        let points = names
            .map(|name| (name.replace("C3", "E36"), measured(name)))
            .map(|(name, [x, y, z])| (name, [85.0 * y + 9.0, -85.0 * x, 85.0 * z - 30.0]));
        assert_close(
            &Montage::fit(&points).unwrap().position("e36").unwrap(),
            &standard("C3").unwrap(),
            1e-4,
        );
    }
}
