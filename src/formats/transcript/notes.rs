//! Notes like `[laughs]` and DAIC-WOZ's `<sync>`, which tell of sounds that are no words.
//!
//! Only known ones count, since `[my sister]` stands for words that were said.

use std::sync::LazyLock;

use regex::Regex;

use super::turn::{Turn, pattern};
use crate::recording::{Finding, Severity};

const SOUNDS: &str = "laugh(s|ing|ter)?|chuckl(es?|ing)|giggl(es?|ing)|sigh(s|ing)?|\
                      cough(s|ing)?|sniff(s|ing|les?)?|sneez(es?|ing)|yawn(s|ing)?|sob(s|bing)?|\
                      cr(y|ies|ying)|breath(s|es|ing)?|(in|ex)hales?|clears? throat|pause|silence|\
                      noise|music|applause|inaudible|unintelligible|unclear|crosstalk|sync(h|ing)?";
const MANNERS: &str = "long|short|deep|heavy|background|both|nervous";

static NOTE: LazyLock<Regex> = LazyLock::new(|| {
    let sound = format!(r" ?(({MANNERS}) )?({SOUNDS})\.? ?");
    let enclosed = format!(r"\[{sound}\]|<{sound}>|\(+{sound}\)+|\{{{sound}\}}|\*{sound}\*");
    pattern(&format!(r"(?i){enclosed}|\bscrubbed_entry\b"))
});

/// Takes them out of the turns, and says how many there were.
pub fn remove(turns: &mut [Turn]) -> Option<Finding> {
    let mut count = 0;
    for turn in turns {
        count += NOTE.find_iter(&turn.text).count();
        turn.text = NOTE.replace_all(&turn.text, "").into_owned();
    }

    let message = format!("{count} notes like `[laughs]` are not counted as words");
    (count > 0).then(|| Finding::new(Severity::Info, "notes", message))
}
