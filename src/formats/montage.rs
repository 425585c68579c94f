//! Files of electrode positions: BESA's `.sfp`, and BIDS's `electrodes.tsv`.

use super::text;
use crate::base::error::{Error, Result};
use crate::recording::positions::Montage;

/// Landmarks of the head, which are no electrodes.
const FIDUCIALS: [&str; 6] = ["nas", "nasion", "lpa", "rpa", "ini", "inion"];

fn is_fiducial(name: &str) -> bool {
    let name = text::fold(name);
    name.starts_with("fid") || FIDUCIALS.contains(&name.as_str())
}

fn cells(line: &str) -> Vec<&str> {
    let separator = match ['\t', ';', '|'].into_iter().find(|&mark| line.contains(mark)) {
        Some(separator) => separator,
        None if line.split_whitespace().count() < 4 || line.contains(", ") => ',',
        None => return line.split_whitespace().collect(),
    };
    line.split(separator).map(|cell| cell.trim().trim_matches('"')).collect()
}

/// Each line has a name and three coordinates. A header may give them another order, and other
/// columns.
pub fn read(bytes: &[u8]) -> Result<Montage> {
    let content = text::decode(bytes);
    let mut columns = [0, 1, 2, 3];
    let mut points = Vec::new();
    for (number, line) in (1..).zip(content.lines()) {
        let cells = cells(line);
        let heading = |names: &[&str]| {
            cells.iter().position(|cell| names.contains(&text::fold(cell).as_str()))
        };
        if let [Some(x), Some(y), Some(z)] = ["x", "y", "z"].map(|axis| heading(&[axis])) {
            columns = [heading(&["name", "label"]).unwrap_or(0), x, y, z];
            continue;
        }

        let [name, coordinates @ ..] =
            columns.map(|column| cells.get(column).copied().unwrap_or_default());
        if is_fiducial(name) {
            continue;
        }
        match coordinates.map(text::number) {
            [Some(x), Some(y), Some(z)] => points.push((name.to_owned(), [x, y, z])),
            // A title, a blank line, or an electrode that was not measured.
            [None, None, None]
                if points.is_empty() || coordinates.into_iter().all(text::is_blank) => {}
            _ => {
                return Err(Error::failed(format!(
                    "line {number} is not a name and three coordinates"
                )));
            }
        }
    }

    if points.is_empty() {
        return Err(Error::failed("it has no line with a name and three coordinates"));
    }
    Montage::fit(&points).map_err(Error::failed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_kinds_of_file_give_the_same_positions() {
        let sfp = read(b"FidNz 0 9 -2\r\nE1 -3 4 0\r\n\r\nE2   0 0 2.5\r\n").unwrap();
        assert_eq!((sfp.position("E1"), sfp.position("FidNz")), (Some([-0.6, 0.8, 0.0]), None));

        let tsv = b"Net 4\ntype\tName\tX\tY\tZ\ncup\tE1\t-3\t4\t0\n\
                    cup\tE2\t0\t0\t2,5\ncup\tE3\tn/a\tn/a\tn/a\n";
        assert_eq!(read(tsv).unwrap(), sfp);
        assert!(read(b"E1 1 2 3\nE2 1 two 3\n").unwrap_err().to_string().contains("line 2"));
    }
}
