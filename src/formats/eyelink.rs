//! EyeLink ASC files, as `edf2asc` writes them. Each recording block is a segment.

use std::sync::Arc;

use super::eye_samples::{Eye, Sample, Track, Zero, usual_step};
use super::{File, Hints, text};
use crate::base::error::{Error, Result};
use crate::recording::eye::{GazeUnit, Screen};
use crate::recording::{Event, Finding, Recording};

/// The parallel port, whose codes tie the tracker to other devices.
#[derive(Default)]
struct Port {
    code: Option<f64>,
    events: Vec<Event>,
}

impl Port {
    /// Adds an event if the code changes to one that is not zero. The first that is seen before any
    /// sample is the port at rest.
    fn see(&mut self, time_ms: f64, code: f64, has_begun: bool) {
        let changed = self.code.replace(code).map_or(has_begun, |before| before != code);
        if changed && code != 0.0 {
            let description = code.to_string();
            self.events.push(Event { onset_s: time_ms / 1e3, duration_s: 0.0, description });
        }
    }
}

/// What the lines so far have declared.
#[derive(Default)]
struct State {
    /// Whether the left and the right eye are tracked; none outside a block.
    eyes: Option<[bool; 2]>,
    rate_hz: Option<f64>,
    blocks: Vec<Vec<Sample>>,
    events: Vec<Event>,
    /// The port as `INPUT` lines have it, and as the samples do in their column.
    port: Port,
    sampled_port: Port,
    port_column: Option<usize>,
    screen: Screen,
    pupil_unit: Option<&'static str>,
    /// The lines of incomplete samples.
    damaged: Vec<usize>,
}

pub fn read(file: Arc<dyn File>, _: &Hints) -> Result<Recording> {
    let mut findings = Vec::new();
    let content = text::read_file(file.as_ref(), &mut findings)?;

    let mut state = State::default();
    for (number, line) in (1..).zip(content.lines()) {
        state.take(number, line)?;
    }
    if state.blocks.is_empty() {
        return Err(Error::input(
            "unknown_format",
            "not an EyeLink ASC file: it has no START line",
        ));
    }

    if let Some(first) = state.damaged.first() {
        let message = format!(
            "{} sample lines are incomplete, the first at line {first}; they are read as missing",
            state.damaged.len()
        );
        findings.push(Finding::warning("damaged_samples", message));
    }

    for block in &mut state.blocks {
        block.sort_by(|a, b| a.time_s.total_cmp(&b.time_s));
    }
    let measured =
        || (1.0 / usual_step(state.blocks.iter().flatten().map(|sample| sample.time_s))).round();
    let rate_hz = state.rate_hz.unwrap_or_else(measured);
    if !(1.0..=1e5).contains(&rate_hz) && state.blocks.iter().any(|block| !block.is_empty()) {
        return Err(Error::input("corrupt", "the file states no usable sampling rate"));
    }

    // Lines and samples tell of the same changes.
    let port = if state.port.events.is_empty() { state.sampled_port } else { state.port };
    state.events.extend(port.events);

    Track {
        format: "eyelink_asc",
        rate_hz,
        pupil_unit: state.pupil_unit.unwrap_or("area"),
        gaze_unit: GazeUnit::Px,
        blocks: state.blocks,
        events: state.events,
        findings,
        clock_zero: None,
        screen: state.screen,
    }
    .into_recording()
}

/// Whether a line names the left and the right eye.
fn tracked_eyes(words: &[&str]) -> [bool; 2] {
    ["LEFT", "RIGHT"].map(|eye| words.contains(&eye))
}

impl State {
    fn take(&mut self, number: usize, line: &str) -> Result<()> {
        let words: Vec<&str> = line.split_whitespace().collect();
        match words[..] {
            ["START", ..] => {
                self.eyes = Some(tracked_eyes(&words));
                self.blocks.push(Vec::new());
            }
            ["END", ..] => self.eyes = None,
            ["PUPIL", "DIAMETER", ..] => self.pupil_unit = Some("diameter"),
            ["SAMPLES", kind, ..] => self.declare_samples(number, kind, &words)?,
            ["MSG", time, ref rest @ ..] => self.message(time, rest),
            ["INPUT", time, code, ..] => {
                if let Some((time_ms, code)) = text::number(time).zip(text::number(code)) {
                    let has_begun = self.blocks.last().is_some_and(|block| !block.is_empty());
                    self.port.see(time_ms, code, has_begun);
                }
            }
            // The last number is 0 when the button is let go.
            ["BUTTON", time, button, "1", ..] => self.message(time, &["BUTTON", button]),
            // Calibration reports indent their numbers; samples start in the first column.
            _ if line.starts_with(|c: char| c.is_ascii_digit()) => self.sample(number, &words),
            _ => {}
        }
        Ok(())
    }

    /// A line like `SAMPLES GAZE LEFT RATE 500.00`.
    fn declare_samples(&mut self, number: usize, kind: &str, words: &[&str]) -> Result<()> {
        let unsupported = |why: &str| Error::input("unsupported", format!("line {number}: {why}"));
        if kind != "GAZE" {
            let why = "the samples are not gaze positions; convert with `edf2asc -sg`";
            return Err(unsupported(why));
        }
        if self.eyes.is_some() {
            self.eyes = Some(tracked_eyes(words));
        }

        // After the time, each eye has three columns and two of velocity. Resolution has two.
        let has = |word| usize::from(words.contains(&word));
        let eye_columns = (has("LEFT") + has("RIGHT")) * (3 + 2 * has("VEL"));
        self.port_column = words.contains(&"INPUT").then_some(1 + eye_columns + 2 * has("RES"));

        let rate = words.windows(2).find(|pair| pair[0] == "RATE");
        let Some(now) = rate.and_then(|pair| text::number(pair[1])) else { return Ok(()) };
        if let Some(before) = self.rate_hz
            && before != now
        {
            let why = format!(
                "the sampling rate changes from {before} to {now} Hz; split the file there"
            );
            return Err(unsupported(&why));
        }
        self.rate_hz = Some(now);
        Ok(())
    }

    fn message(&mut self, time: &str, words: &[&str]) {
        let Some(time_ms) = text::number(time) else { return };
        // A leading whole number says how many milliseconds before the stamp the event happened.
        let (delay_ms, words) = match words {
            [first, rest @ ..] if !rest.is_empty() => {
                first.parse::<i32>().map_or((0, words), |delay| (delay, rest))
            }
            _ => (0, words),
        };

        if let ["GAZE_COORDS" | "DISPLAY_COORDS", corners @ ..] = words
            && let [left, top, right, bottom] =
                corners.iter().filter_map(|word| text::number(word)).collect::<Vec<_>>()[..]
            && right > left
            && bottom > top
        {
            // The last pixel is usually named, and sometimes the size itself.
            self.screen.size_px = Some([right - left, bottom - top].map(|size| size + size % 2.0));
        }

        if !words.is_empty() {
            self.events.push(Event {
                onset_s: (time_ms - f64::from(delay_ms)) / 1e3,
                duration_s: 0.0,
                description: words.join(" "),
            });
        }
    }

    /// A time, and then x, y and the pupil of each tracked eye. A dot is a lost value.
    fn sample(&mut self, number: usize, words: &[&str]) {
        let (Some(tracked), Some(block)) = (self.eyes, self.blocks.last_mut()) else { return };
        let mut values =
            words.iter().map(|word| if *word == "." { Some(f64::NAN) } else { text::number(word) });
        let mut next = || values.next().flatten();
        let mut parse = || {
            let time_s = next()? / 1e3;
            let mut eyes = [Eye::LOST; 2];
            for (eye, _) in eyes.iter_mut().zip(tracked).filter(|(_, tracked)| *tracked) {
                *eye = Eye { gaze: [next()?, next()?], pupil: next()? };
            }
            Some(Sample::new(time_s, eyes, Zero::Corner))
        };

        match parse() {
            Some(sample) => block.push(sample),
            None => self.damaged.push(number),
        }

        let code = self.port_column.and_then(|at| text::number(words.get(at)?));
        if let Some((code, time_ms)) = code.zip(text::number(words[0])) {
            self.sampled_port.see(time_ms, code, false);
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::{assert_within, columns, open_text};

    #[test]
    fn blocks_without_end_are_segments_and_the_tracked_eye_may_change() {
        let recording = open_text(
            "a.asc",
            "** DATE: x\nMSG 900 DISPLAY_COORDS 0 0 1023 767\n\
             START 1000 LEFT SAMPLES\nSAMPLES GAZE LEFT RATE 500.00\n\
             1000 10.0 20.0 300.0 ...\n1002 . . 0.0 ...\n\
             MSG 1010 4 go now\n1006 11.0 21.0 301.0 ...\n\
             >>>>>>> CALIBRATION (HV9,P-CR) FOR LEFT: <<<<<<<<<\n   5113.5 -12.1 44 2\n\
             START 5000 RIGHT SAMPLES\nSAMPLES GAZE RIGHT RATE 500.00\n\
             5000 30.0 40.0 500.0 ...\n",
        )
        .unwrap();
        assert_eq!(
            recording.segments.iter().map(|segment| segment.start_s).collect::<Vec<_>>(),
            [0.0, 4.0]
        );
        assert_eq!(
            columns(&recording),
            ["300 - - 301 -", "- - - - 500", "10 - - 11 30", "20 - - 21 40"]
        );
        assert_eq!(recording.screen.size_px, Some([1024.0, 768.0]));
        assert_eq!(recording.events[1].description, "go now");
        assert_within(&[recording.events[1].onset_s], &[0.006], 1e-9);
    }
}
