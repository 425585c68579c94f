//! ln of a band's power on the right, less ln of that at the same place on the left.
//!
//! In the 10-5 system a right electrode has an even number, and its partner the odd one before.

use indexmap::IndexMap;

use crate::recording::{electrodes, positions};

/// Right electrodes, each with its left partner.
pub type Partners = IndexMap<String, String>;

/// A channel's part in the asymmetries.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Side {
    /// With the position of the left channel.
    Right(usize),
    /// On the midline, or on the left with its values in its partner's row.
    Other,
    /// The recording lacks its partner, or none is known.
    Alone,
}

/// A standard electrode's mirror image, and whether the electrode itself is on the right.
fn mirrored(electrode: &str) -> Option<(String, bool)> {
    // Nets that only number their electrodes, like E22, do not follow the rule.
    positions::standard(electrode)?;

    let (row, rest) = electrode.split_at(electrode.find(|c: char| c.is_ascii_digit())?);
    let digits = rest.trim_end_matches('H');
    let number: u32 = digits.parse().ok()?;
    let is_right = number.is_multiple_of(2);
    let opposite = if is_right { number.checked_sub(1)? } else { number + 1 };
    Some((format!("{row}{opposite}{}", &rest[digits.len()..]), is_right))
}

pub(super) fn sides(channels: &[String], stated: &Partners) -> Vec<Side> {
    let side = |channel: &String| {
        let is_it = |name: &str| electrodes::is_spelling(name, channel);
        let as_right = stated.iter().find(|(right, _)| is_it(right));
        let as_left = stated.iter().find(|(_, left)| is_it(left));
        let own = electrodes::canonical(channel);

        let partner = as_right.map(|(_, left)| (left.clone(), true));
        let partner = partner.or_else(|| as_left.map(|(right, _)| (right.clone(), false)));
        let Some((partner, is_right)) = partner.or_else(|| mirrored(&own)) else {
            return if own.ends_with('Z') { Side::Other } else { Side::Alone };
        };

        match electrodes::find(&partner, channels.iter().map(String::as_str)) {
            Ok(Some(left)) if is_right => Side::Right(left),
            Ok(Some(_)) => Side::Other,
            Ok(None) | Err(_) => Side::Alone,
        }
    };
    channels.iter().map(side).collect()
}

pub(super) fn of_bands(right: &[f32], left: &[f32], out: &mut Vec<f32>) {
    out.extend(right.iter().zip(left).map(|(right, left)| (right / left).ln()));
}

#[cfg(test)]
mod tests {
    use super::Side::{Alone, Other, Right};
    use super::*;

    #[test]
    fn partners_are_found_whatever_their_spelling() {
        let channels = ["EEG F3-LE", "f4", "T3", "T8", "Cz", "O2", "P3", "E24", "E124", "E23"];
        let stated = Partners::from([("E124".to_owned(), "E24".to_owned())]);
        assert_eq!(
            sides(&channels.map(String::from), &stated),
            [Other, Right(0), Other, Right(2), Other, Alone, Alone, Other, Right(7), Alone]
        );
    }
}
