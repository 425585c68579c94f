//! Whisper's JSON, and that of the programs which follow it.

use serde::Deserialize;
use serde_json::Value;

use super::table::settle_unit;
use super::turn::{Turn, missing_times};
use crate::base::error::Result;
use crate::formats::binary::corrupt;
use crate::recording::Finding;

#[derive(Deserialize)]
struct Output {
    segments: Vec<Segment>,
}

/// Programs differ in the key of the speaker, who may be a number.
#[derive(Deserialize)]
struct Segment {
    start: Option<f64>,
    end: Option<f64>,
    text: String,
    speaker: Option<Value>,
    speaker_id: Option<Value>,
    speaker_label: Option<Value>,
    role: Option<Value>,
}

impl From<Segment> for Turn {
    fn from(own: Segment) -> Self {
        let speaker = match own.speaker.or(own.speaker_id).or(own.speaker_label).or(own.role) {
            Some(Value::String(name)) => Some(name),
            other => other.map(|number| number.to_string()),
        };
        Self { start: own.start, end: own.end, text: own.text, speaker }
    }
}

/// The whole output, or only its list of segments.
pub fn read(content: &str, findings: &mut Vec<Finding>) -> Result<Vec<Turn>> {
    let parsed = if content.starts_with('[') {
        serde_json::from_str(content)
    } else {
        serde_json::from_str(content).map(|output: Output| output.segments)
    };
    let segments = parsed.map_err(|error| corrupt(format!("it is not Whisper's JSON: {error}")))?;

    let mut turns: Vec<Turn> = segments.into_iter().map(Turn::from).collect();
    settle_unit(&mut turns, &[]);

    let untimed = turns.iter().filter(|turn| turn.start.is_none() || turn.end.is_none());
    findings.extend(missing_times(untimed.count()));
    Ok(turns)
}
