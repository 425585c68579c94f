//! Text as people save it: any common encoding, any line end, decimal commas, gzip.

use std::io::Read;

use bytes::Bytes;

use super::{File, encoding, limits};
use crate::base::error::{Error, Result};
use crate::recording::Finding;

/// What a decoder gives, up to `limit` bytes.
pub fn unpack(decoder: impl Read, limit: u64) -> Result<Bytes> {
    let mut plain = Vec::new();
    decoder.take(limit + 1).read_to_end(&mut plain).map_err(|error| match error.kind() {
        std::io::ErrorKind::OutOfMemory => {
            Error::input("too_large", "it unpacks to more than there is memory for")
        }
        _ => {
            Error::input("corrupt", format!("its compressed data is damaged or cut short: {error}"))
        }
    })?;

    limits::require_bytes("the unpacked file", plain.len() as u64, limit)?;
    Ok(plain.into())
}

/// The text of a file, with `\n` as its line end. `known` words help to tell its code page, and a
/// guess is a finding.
pub fn read(bytes: &[u8], known: &[&str], findings: &mut Vec<Finding>) -> String {
    let (encoding, guessed) = encoding::detect(bytes, known);
    if guessed {
        let name = encoding.name();
        let message = format!(
            "its encoding is unclear, and is taken as {name}; \
             if its words look wrong, save it as UTF-8"
        );
        let guess = Finding::warning("guessed_encoding", message);
        if !findings.contains(&guess) {
            findings.push(guess);
        }
    }

    let (text, ..) = encoding.decode(bytes);
    // A byte order mark, and DOS's end of file.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    if text.contains('\r') {
        text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
    } else {
        text.to_owned()
    }
}

/// A file of samples as text.
pub fn read_file(file: &dyn File, findings: &mut Vec<Finding>) -> Result<String> {
    Ok(read(&file.whole("a text file", limits::WHOLE_BYTES)?, &[], findings))
}

/// For text whose words reach no table.
pub fn decode(bytes: &[u8]) -> String {
    read(bytes, &[], &mut Vec::new())
}

/// A value without the quotes around it.
pub fn unquoted(value: &str) -> &str {
    value.trim().strip_prefix('"').and_then(|inside| inside.strip_suffix('"')).unwrap_or(value)
}

/// Whether a cell is one of the usual ways to write "no value".
pub fn is_blank(cell: &str) -> bool {
    ["", ".", "-", "na", "n/a", "#n/a", "nan", "null", "none"]
        .iter()
        .any(|blank| cell.trim().eq_ignore_ascii_case(blank))
}

/// A finite number with a decimal point or a decimal comma.
pub fn number(cell: &str) -> Option<f64> {
    let cell = cell.trim();
    let parsed =
        cell.parse().or_else(|_| cell.replacen(',', ".", 1).replace('−', "-").parse::<f64>());
    parsed.ok().filter(|number| number.is_finite())
}

/// A heading or label as it is compared: in lower case, with single spaces, and with the full-width
/// characters of East Asian keyboards as ASCII.
pub fn fold(cell: &str) -> String {
    let narrow = |c: char| match c {
        '！'..='～' => char::from((c as u32 - 0xfee0) as u8),
        _ if c.is_control() => ' ',
        _ => c,
    };
    let narrowed: String = cell.chars().map(narrow).collect();
    narrowed.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase()
}

/// Whether a column of a table of samples says who was recorded.
pub fn heads_people(heading: &str) -> bool {
    let heading = fold(heading).replace([' ', '_'], "");
    let endings = ["", "id", "identifier", "name", "code", "label", "number", "num", "nr", "no"];
    // EyeLink's Data Viewer calls each person's file a recording session.
    let people =
        ["subject", "subj", "sub", "participant", "patient", "respondent", "recordingsession"];
    people.iter().filter_map(|who| heading.strip_prefix(who)).any(|rest| endings.contains(&rest))
}

/// The refusal of a table in which that column changes. It names no one.
pub fn several_people(line: usize) -> Error {
    let message = format!(
        "it holds the recordings of several people, the second from line {line}; \
         export a file for each"
    );
    Error::input("several_recordings", message)
}

/// The separators that a delimited table may use.
pub const SEPARATORS: [u8; 4] = [b'\t', b';', b',', b'|'];

/// A reader of rows of any length.
pub fn rows(text: &str, separator: u8) -> csv::StringRecordsIntoIter<&[u8]> {
    csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(separator)
        .from_reader(text.as_bytes())
        .into_records()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn encodings_and_line_ends_give_one_text() {
        let text = "größe;durée\n1;2\n";
        let windows = text.replace('\n', "\r\n");
        let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let latin = encoding_rs::WINDOWS_1252.encode(&windows).0;
        for bytes in [
            &[&[0xff, 0xfe], &utf16[..]].concat()[..],
            &utf16,
            &latin,
            format!("\u{feff}{text}").as_bytes(),
        ] {
            assert_eq!(decode(bytes), text);
        }

        let chinese = "编号,类型\n1,抑郁症患者\n2,健康对照\n";
        assert_eq!(decode(&encoding_rs::GBK.encode(chinese).0), chinese);
    }
}
