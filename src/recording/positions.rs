//! Where electrodes are on the head, taken as a unit sphere.

use std::collections::BTreeMap;

use nalgebra::{Matrix3, Matrix4, Rotation3, Unit, Vector3, Vector4};
use serde::{Deserialize, Serialize};

use super::electrodes::canonical;

/// To the right, to the nose, and up.
pub type Position = [f32; 3];

/// The rows of the 10-5 system from nasion to inion, a twentieth of the way apart. A row has another name at the temples.
const ROWS: [&str; 21] = [
    "N", "NFP", "FP", "AFP", "AF", "AFF", "F", "FFC FFT", "FC FT", "FCC FTT", "C T", "CCP TTP",
    "CP TP", "CPP TPP", "P", "PPO", "PO", "POO", "O", "OI", "I",
];

/// The point at these degrees from the nose towards the right, and above the equator.
fn at(azimuth: f64, elevation: f64) -> Vector3<f64> {
    let ((right, front), (up, level)) =
        (azimuth.to_radians().sin_cos(), elevation.to_radians().sin_cos());
    Vector3::new(right * level, front * level, up)
}

/// The position of an electrode of the 10-20, 10-10 or 10-5 system, from the system's geometry.
/// Nasion, inion and the preauricular points lie on the equator.
pub fn standard(label: &str) -> Option<Position> {
    let name = canonical(label);
    let (name, half) = name.strip_suffix('H').map_or((name.as_str(), 0.0), |whole| (whole, 0.5));
    let row = name
        .strip_suffix('Z')
        .unwrap_or_else(|| name.trim_end_matches(|c: char| c.is_ascii_digit()));
    let number: u8 = if name.ends_with('Z') {
        0
    } else {
        name[row.len()..].parse().ok().filter(|number| (1..=10).contains(number))?
    };
    let (side, steps) =
        (if number % 2 == 1 { -1.0 } else { 1.0 }, f64::from(number.div_ceil(2)) - half);
    let point = match (row, ROWS.iter().position(|names| names.split(' ').any(|name| name == row)))
    {
        ("A" | "M", _) if steps == 1.0 => at(side * if row == "A" { 90.0 } else { 108.0 }, -10.0),
        (_, Some(index @ (..=2 | 18..))) if steps <= 1.0 => {
            let (azimuth, rank) =
                if index <= 2 { (18.0 * steps, index) } else { (180.0 - 18.0 * steps, 20 - index) };
            at(side * azimuth, 9.0 * rank as f64)
        }
        (_, Some(index @ 3..18)) if steps >= 4.0 => {
            at(side * 9.0 * index as f64, 18.0 * (5.0 - steps))
        }
        (_, Some(index @ 3..18)) => {
            // A row is the circle through its middle and its two ends on the 10 % ring, in eight equal steps.
            let (middle, [end, other]) = (
                at(0.0, 9.0 * index as f64),
                [side, -side].map(|side| at(side * 9.0 * index as f64, 18.0)),
            );
            let axis = Unit::new_normalize((end - middle).cross(&(other - end)));
            let centre = axis.scale(axis.dot(&middle));
            Rotation3::from_axis_angle(
                &axis,
                (middle - centre).angle(&(end - centre)) * steps / 4.0,
            ) * middle
        }
        _ => return None,
    };
    Some(point.cast().into())
}

/// Positions by canonical name, beside those of the standard systems.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Montage(BTreeMap<String, Position>);

impl Montage {
    /// Projects measured points, in any unit, onto the sphere that fits them best. Enough standard names
    /// among them fix the axes; without those, x must point right, y to the nose and z up.
    pub fn fit(points: &[(String, [f64; 3])]) -> Result<Self, &'static str> {
        let (mut normal, mut right) = (Matrix4::<f64>::zeros(), Vector4::zeros());
        for &(_, [x, y, z]) in points {
            let row = Vector4::new(2.0 * x, 2.0 * y, 2.0 * z, 1.0);
            normal += row * row.transpose();
            right += row * (x * x + y * y + z * z);
        }
        // A few points, or points in one plane, fit no one sphere, and are taken to be around the origin.
        let centre = normal
            .try_inverse()
            .filter(|_| points.len() >= 8)
            .map_or_else(Vector3::zeros, |inverse| (inverse * right).xyz());
        let units: Option<Vec<_>> = points
            .iter()
            .map(|(_, point)| (Vector3::from(*point) - centre).try_normalize(1e-12))
            .collect();
        let units = units
            .filter(|units| units.iter().flatten().all(|value| value.is_finite()))
            .ok_or("an electrode lies at the centre of the head")?;
        let pairs = points.iter().zip(&units).filter_map(|((name, _), unit)| {
            Some(Vector3::from(standard(name)?).cast() * unit.transpose())
        });
        let fit = pairs.sum::<Matrix3<f64>>().svd(true, true);
        let turn = fit
            .u
            .zip(fit.v_t)
            .filter(|_| fit.singular_values.min() > 0.3)
            .map_or_else(Matrix3::identity, |(u, v)| u * v);
        Ok(Self(
            points
                .iter()
                .zip(units)
                .map(|((name, _), unit)| (canonical(name), (turn * unit).cast().into()))
                .collect(),
        ))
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
        // In millimetres, off centre, with x to the nose and y to the left; `C3` goes by another name.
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
