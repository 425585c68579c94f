//! Which encoding a text has. Unicode is recognised; a code page is a guess, unless the text has
//! known words in it or no letter beyond `µ` and `°`.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{
    BIG5, EUC_KR, Encoding, GBK, MACINTOSH, SHIFT_JIS, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1250,
    WINDOWS_1251, WINDOWS_1252, WINDOWS_1253, WINDOWS_1254, WINDOWS_1255, WINDOWS_1256,
    WINDOWS_1257,
};

use super::text::fold;

/// Where known words are looked for, after the likeliest code page.
const CODE_PAGES: [&Encoding; 13] = [
    WINDOWS_1252,
    GBK,
    BIG5,
    SHIFT_JIS,
    EUC_KR,
    WINDOWS_1250,
    WINDOWS_1251,
    WINDOWS_1253,
    WINDOWS_1254,
    WINDOWS_1255,
    WINDOWS_1256,
    WINDOWS_1257,
    MACINTOSH,
];

fn has(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

/// UTF-16 without a mark shows in its ASCII letters, of which every other byte is zero.
fn unicode(bytes: &[u8]) -> Option<&'static Encoding> {
    let start = &bytes[..bytes.len().min(512)];
    let mostly_zero = |parity: usize| {
        start.iter().skip(parity).step_by(2).filter(|&&byte| byte == 0).count() > start.len() / 4
    };
    match (Encoding::for_bom(bytes), mostly_zero(0), mostly_zero(1)) {
        (Some((marked, _)), ..) => Some(marked),
        (_, false, true) => Some(UTF_16LE),
        (_, true, false) => Some(UTF_16BE),
        _ => std::str::from_utf8(bytes).is_ok().then_some(UTF_8),
    }
}

/// A few stray bytes do not make UTF-8 a code page. In one, about a third of the letters pass as
/// UTF-8 by chance.
fn is_damaged_utf_8(bytes: &[u8]) -> bool {
    let mut sound = 0;
    let mut stray = 0;
    for chunk in bytes.utf8_chunks() {
        sound += chunk.valid().chars().filter(|c| !c.is_ascii()).count();
        stray += usize::from(!chunk.invalid().is_empty());
    }
    sound > 2 * stray || has(bytes, "µV".as_bytes())
}

fn likeliest(bytes: &[u8]) -> &'static Encoding {
    if is_damaged_utf_8(bytes) {
        return UTF_8;
    }

    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, true);
    let guess = detector.guess(None, Utf8Detection::Deny);

    // The two bytes of a Western µV are also one East Asian letter, and the detector knows words
    // but no units.
    let has_unit = bytes
        .array_windows()
        .any(|[before, unit @ ..]: &[u8; 3]| before.is_ascii() && unit == b"\xb5V");
    if has_unit && guess.decode(b"\xb5V").0 != "µV" { WINDOWS_1252 } else { guess }
}

/// The encoding, and whether it is a guess. `known` are words that the text is expected to have.
pub fn detect(bytes: &[u8], known: &[&str]) -> (&'static Encoding, bool) {
    if let Some(encoding) = unicode(bytes) {
        return (encoding, false);
    }

    // These two bytes are `µ` and `°` in the Western code page.
    let is_unit = |(at, byte): (usize, &u8)| {
        b"\xb5\xb0".contains(byte) && bytes.get(at + 1).is_none_or(u8::is_ascii)
    };
    if bytes.iter().enumerate().filter(|(_, byte)| !byte.is_ascii()).all(is_unit) {
        return (WINDOWS_1252, false);
    }

    let guess = likeliest(bytes);
    let known: Vec<String> =
        known.iter().map(|word| fold(word)).filter(|word| !word.is_ascii()).collect();
    if known.is_empty() {
        return (guess, true);
    }

    // Of equally good ones, the first is taken.
    let mut best = None;
    let mut most = 0;
    for encoding in [guess].into_iter().chain(CODE_PAGES) {
        let text = fold(&encoding.decode(bytes).0);
        let count = known.iter().filter(|word| text.contains(*word)).count();
        if count > most {
            best = Some(encoding);
            most = count;
        }
    }
    match best {
        // Sound UTF-8 does not come this far.
        Some(encoding) => (encoding, encoding == UTF_8),
        None => (guess, true),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_words_decide_between_code_pages() {
        for (encoding, word) in [
            (GBK, "是"),
            (GBK, "抑郁"),
            (BIG5, "憂鬱"),
            (SHIFT_JIS, "鬱"),
            (EUC_KR, "우울"),
            (WINDOWS_1251, "да"),
        ] {
            let bytes = encoding.encode(&format!("id,type\n1,{word}\n")).0.into_owned();
            assert_eq!(
                detect(&bytes, &["type", &word.to_uppercase()]),
                (encoding, false),
                "{word}"
            );
            assert!(detect(&bytes, &["type"]).1, "{word}");
        }
    }

    #[test]
    fn a_unit_survives_a_code_page_and_a_stray_byte() {
        assert_eq!(detect(b"Fp1 (\xb5V),T (\xb0C)", &[]), (WINDOWS_1252, false));
        for bytes in
            [&b"Fp1 (\xb5V),\xb5V,\xb5V,\xb5V \xd2\xd6\xd3\xf4"[..], b"Fp1 (\xc2\xb5V)\n; \xe9\n"]
        {
            let (encoding, guessed) = detect(bytes, &[]);
            assert!(
                guessed && encoding.decode(bytes).0.starts_with("Fp1 (µV)"),
                "{}",
                encoding.name()
            );
        }
        let cut = "我很累，睡不着".as_bytes().split_last().unwrap().1;
        assert_eq!(detect(cut, &[]), (UTF_8, true));
    }
}
