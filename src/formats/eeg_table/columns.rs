//! What a column's heading says that it holds.

use std::sync::LazyLock;

use regex::Regex;

use crate::base::error::{Error, Result};
use crate::formats::signals::is_trigger;
use crate::formats::{Voltage, text};

fn pattern(pattern: &str) -> Regex {
    Regex::new(pattern).expect("the pattern is valid")
}

pub static TIME: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"(?i)^(t|time|times|time ?_?stamps?|seconds)([ _]?(s|sec|ms|us))?$"));
/// Times under a longer heading, which count where no column is plainly the time.
pub static OTHER_TIME: LazyLock<Regex> = LazyLock::new(|| {
    let whose = "unix|lsl|utc|elapsed|relative|system|device|board|sample|recording";
    let unit = r"(in )?(secs?|(milli|micro)?seconds|msec|[muµn]?s)|unix|utc|lsl|\d+ ?hz";
    pattern(&format!(r"(?i)^(({whose})[ _.]?)?(time|time[ _]?stamps?|ts)([ _:]*({unit}))?$"))
});
pub static TRIAL: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"(?i)^(trial|epoch)[ _]?(id|index|number|num|nr|no)?$"));
pub static MARKER: LazyLock<Regex> = LazyLock::new(|| {
    let codes = "triggers?|trig|trg|sti ?014|stim|markers?( channel|[0-9])?|events?( ?id)?";
    pattern(&format!("(?i)^({codes}|comments?|annotations?|elements)$"))
});
static COUNTER: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"(?i)^(sample[ _]?index|sample|samples|index|counter|unnamed: 0|)$"));
/// The headings of what else is no EEG.
pub static OTHER: LazyLock<Regex> = LazyLock::new(|| {
    let device = "time|adc|accel|analog|digital|not used|other|battery";
    let study = "label|class|subject|participant|epoch|trial|condition";
    let bands = "(low|high|mid)?[ _]?(delta|theta|alpha|beta|gamma)$";
    pattern(&format!("(?i)^({device}|{study}|{bands})"))
});
/// A heading with its unit in brackets.
static WITH_UNIT: LazyLock<Regex> = LazyLock::new(|| pattern(r"^(.*?) *[(\[（](.*)[)\]）]$"));

pub struct Column {
    pub label: String,
    pub unit: String,
}

impl Column {
    /// The unit is in the heading's brackets, or else in the cell below it.
    pub fn new(heading: &str, below: Option<&String>) -> Self {
        let heading = heading.split_whitespace().collect::<Vec<_>>().join(" ");
        if let Some(parts) = WITH_UNIT.captures(&heading)
            && (TIME.is_match(&parts[1])
                || OTHER_TIME.is_match(&parts[1])
                || Voltage::parse(&parts[2]).is_some())
        {
            return Self { label: parts[1].to_owned(), unit: parts[2].to_owned() };
        }

        let unit = below.map_or("", |unit| unit.trim_matches(['(', ')', '[', ']']));
        Self { label: heading, unit: unit.to_owned() }
    }

    /// Whether it holds events. Those that [`MARKER`] does not know may hold a state instead.
    pub fn is_marker(&self) -> bool {
        let label = &self.label;
        // Outside tables, these two often name an analogue signal.
        let bare = text::fold(label).replace([' ', '_'], "");
        MARKER.is_match(label) || is_trigger(label) || ["stimulus", "eventmarker"].contains(&&*bare)
    }

    /// Whether it is plainly no EEG.
    pub fn is_other(&self) -> bool {
        let label = &self.label;
        self.is_marker()
            || COUNTER.is_match(label)
            || OTHER.is_match(label)
            || text::heads_people(label)
    }
}

/// Refuses a table in which one column says whose value another has.
pub fn refuse_long_form(columns: &[Column]) -> Result<()> {
    let has = |names: &[&str]| columns.iter().any(|own| names.contains(&&*text::fold(&own.label)));
    if has(&["channel", "electrode", "sensor"]) && has(&["value", "amplitude", "voltage"]) {
        let why = "it has a row for each sample of each channel; save a column per channel";
        return Err(Error::input("unknown_format", why));
    }
    Ok(())
}
