//! A simulated cohort, written as the files that a lab would have.
//!
//! Each person and each device has a random stream of its own, so the files do not depend on the
//! number of threads. Within a stream, the order of the draws decides what a seed gives.

mod behaviour;
mod eeg;
mod person;
mod speech;
mod tobii;

use std::fmt::Write;
use std::path::Path;

use rayon::prelude::*;

use self::behaviour::Session;
use self::person::Person;
use crate::base::error::{Error, Result, Within};
use crate::base::progress::Progress;

/// Says what was planted, and marks a folder as one that may be overwritten.
const TRUTH: &str = "simulated_clocks.tsv";
const SHEET: &str = "participants.tsv";
const PIPELINE: &str = "pipeline.yaml";
const FOLDERS: [&str; 3] = ["eeg", "eye", "speech"];

#[derive(Debug, Clone, clap::Args)]
pub struct Cohort {
    /// The number of people, the unlabelled included
    #[arg(long, default_value_t = 48, value_parser = clap::value_parser!(u32).range(1..=99_999))]
    pub subjects: u32,
    /// The length of each recording
    #[arg(long, default_value_t = 3.0)]
    pub minutes: f64,
    /// The size of the difference between the classes; 0 removes it
    #[arg(long, default_value_t = 1.0)]
    pub effect: f64,
    /// Another seed gives other people
    #[arg(long, default_value_t = 0)]
    pub seed: u64,
    /// The share of people without a diagnosis
    #[arg(long, default_value_t = 0.167)]
    pub unlabelled: f64,
    /// How long before the EEG the tracker starts [default: 200 to 2000, by person]
    #[arg(long, value_name = "MS")]
    pub offset_ms: Option<f64>,
    /// How much faster the tracker's clock runs [default: -100 to 100, by person]
    #[arg(long, value_name = "PPM", allow_negative_numbers = true)]
    pub drift_ppm: Option<f64>,
    /// Ties a column of the sheet to the label, for the audit to find
    #[arg(long, value_name = "COLUMN", value_parser = ["site", "age"])]
    pub confound: Option<String>,
}

impl Cohort {
    fn check(&self) -> Result<()> {
        let limits = [
            ("--minutes", self.minutes, 0.1..=600.0),
            ("--effect", self.effect, 0.0..=10.0),
            ("--unlabelled", self.unlabelled, 0.0..=1.0),
            ("--offset-ms", self.offset_ms.unwrap_or(0.0), 0.0..=60_000.0),
            ("--drift-ppm", self.drift_ppm.unwrap_or(0.0), -1000.0..=1000.0),
        ];
        for (flag, value, range) in limits {
            if !range.contains(&value) {
                let (least, most) = range.into_inner();
                return Err(Error::usage(format!("{flag} must be from {least} to {most}")));
            }
        }
        Ok(())
    }

    /// Writes `eeg/`, `eye/`, `speech/`, `participants.tsv`, and a `pipeline.yaml` that runs on
    /// them.
    pub fn write(&self, folder: &Path) -> Result<()> {
        self.check()?;
        prepare(folder).within(folder.display())?;
        let write = |name: &str, content: &[u8]| {
            let path = folder.join(name);
            std::fs::write(&path, content).within(path.display())
        };

        // The truth comes first, so that a simulation that is cut short can be overwritten.
        let people: Vec<Person> =
            (0..self.subjects).map(|index| Person::draw(self, index)).collect();
        write(TRUTH, truth(&people).as_bytes())?;
        write(SHEET, sheet(&people).as_bytes())?;
        write(PIPELINE, pipeline(folder, self)?.as_bytes())?;

        let seconds = (60.0 * self.minutes).round() as usize;
        let progress = Progress::new("simulating", people.len());
        people.par_iter().try_for_each(|person| {
            let session = Session::draw(person, seconds);
            let [eeg_file, eye_file, sound_file, transcript_file] = file_names(&person.id);
            write(&eeg_file, &eeg::record(person, &session))?;
            write(&eye_file, tobii::export(person, &session).as_bytes())?;

            let (sound, transcript) = speech::record(person, &session);
            write(&sound_file, &sound)?;
            write(&transcript_file, transcript.as_bytes())?;

            progress.advance(1);
            Ok(())
        })
    }
}

/// One person's EEG, gaze, sound and transcript.
fn file_names(id: &str) -> [String; 4] {
    [
        format!("eeg/{id}_eeg.edf"),
        format!("eye/{id}_eye.tsv"),
        format!("speech/{id}_speech.wav"),
        format!("speech/{id}_speech.vtt"),
    ]
}

fn truth(people: &[Person]) -> String {
    let mut text = "participant_id\toffset_s\tdrift_ppm\n".to_owned();
    for Person { id, offset_s, drift, .. } in people {
        let _ = writeln!(text, "{id}\t{offset_s}\t{}", drift * 1e6);
    }
    text
}

fn sheet(people: &[Person]) -> String {
    let mut text = "participant_id\tgroup\tage\tsex\tsite\n".to_owned();
    for Person { id, group, age, sex, site, .. } in people {
        let _ = writeln!(text, "{id}\t{group}\t{age}\t{sex}\t{site}");
    }
    text
}

/// The text of a pipeline that reads from `folder`. Where most people are unlabelled, it pretrains
/// once on those.
fn pipeline(folder: &Path, cohort: &Cohort) -> Result<String> {
    let people = if cohort.unlabelled > 0.5 && cohort.subjects > 1 { "unlabelled" } else { "fold" };
    let text = include_str!("pipeline.yaml").replace("PRETRAINED_ON", people);

    // A `${` in the folder's name must not pass for a variable.
    let path = std::path::absolute(folder)?.to_string_lossy().replace("${", "$${");
    // JSON text is YAML text too, whatever the folder's name.
    let quoted = serde_json::to_string(&path)?;
    Ok(text.replace("DATA_FOLDER", &quoted))
}

/// Makes the folders, and removes the recordings of an earlier simulation.
fn prepare(folder: &Path) -> Result<()> {
    match std::fs::read_to_string(folder.join(TRUTH)) {
        Ok(earlier) => remove_recordings(folder, &earlier),
        Err(_) => refuse_foreign_files(folder)?,
    }

    for name in FOLDERS {
        std::fs::create_dir_all(folder.join(name))?;
    }
    Ok(())
}

/// Removes the files of the people in `truth`, as far as they are there.
fn remove_recordings(folder: &Path, truth: &str) {
    let ids = truth.lines().filter_map(|line| line.split('\t').next());
    // An id with a slash could lead out of the folder.
    for id in ids.filter(|id| !id.contains('/')) {
        for name in file_names(id) {
            let _ = std::fs::remove_file(folder.join(name));
        }
    }
}

fn refuse_foreign_files(folder: &Path) -> Result<()> {
    for name in FOLDERS.into_iter().chain([SHEET, PIPELINE]) {
        if folder.join(name).exists() {
            return Err(Error::failed(format!(
                "it has a `{name}` that `simulate` did not write; choose another folder"
            )));
        }
    }
    Ok(())
}
