//! Words, also in scripts that put no space between them.

/// Han characters, kana, and their punctuation.
fn stands_alone(c: char) -> bool {
    matches!(
        c,
        '\u{3001}'..='\u{30ff}'
            | '\u{3400}'..='\u{9fff}'
            | '\u{f900}'..='\u{faff}'
            | '\u{ff01}'..='\u{ff0f}'
            | '\u{ff1a}'..='\u{ff1f}'
            | '\u{20000}'..='\u{3ffff}'
    )
}

/// What lies between spaces, with each Chinese or Japanese character as a word.
pub fn split(text: &str) -> impl Iterator<Item = &str> {
    let pieces = text.split_whitespace().flat_map(|word| word.split_inclusive(stands_alone));
    // Only a piece's last character can stand alone.
    let words = pieces.flat_map(|piece| {
        let (before, last) = piece.split_at(piece.find(stands_alone).unwrap_or(0));
        [before, last]
    });
    words.filter(|word| !word.is_empty())
}

/// Spaces go between words, unless both are such characters.
pub fn join<'a>(words: impl Iterator<Item = &'a str>) -> String {
    let mut text = String::new();
    for word in words {
        let adjoins = text.ends_with(stands_alone) && word.starts_with(stands_alone);
        if !text.is_empty() && !adjoins {
            text.push(' ');
        }
        text.push_str(word);
    }
    text
}
