//! A simulated cohort, written as the files that a lab would have.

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
        let wrong = limits.into_iter().find(|(_, value, range)| !range.contains(value));
        wrong.map_or(Ok(()), |(flag, _, range)| {
            Err(Error::usage(format!("{flag} must be from {} to {}", range.start(), range.end())))
        })
    }

    /// Writes `eeg/`, `eye/`, `speech/`, `participants.tsv` and a `pipeline.yaml` that runs on them.
    pub fn write(&self, folder: &Path) -> Result<()> {
        self.check()?;
        let write = |name: &str, content: &[u8]| {
            std::fs::write(folder.join(name), content).within(folder.join(name).display())
        };
        prepare(folder).within(folder.display())?;
        let people: Vec<Person> =
            (0..self.subjects).map(|index| Person::draw(self, index)).collect();
        let (mut sheet, mut truth) = (
            "participant_id\tgroup\tage\tsex\tsite\n".to_owned(),
            "participant_id\toffset_s\tdrift_ppm\n".to_owned(),
        );
        for person in &people {
            let _ = writeln!(
                sheet,
                "{}\t{}\t{}\t{}\t{}",
                person.id, person.group, person.age, person.sex, person.site
            );
            let _ = writeln!(truth, "{}\t{}\t{}", person.id, person.offset_s, person.drift * 1e6);
        }
        write(TRUTH, truth.as_bytes())?;
        write("participants.tsv", sheet.as_bytes())?;
        // JSON text is YAML text too, whatever the folder's name.
        let data = serde_json::to_string(
            &std::path::absolute(folder)?.to_string_lossy().replace("${", "$${"),
        )?;
        write(
            "pipeline.yaml",
            include_str!("pipeline.yaml").replace("DATA_FOLDER", &data).as_bytes(),
        )?;
        let progress = Progress::new("simulating", people.len());
        people.par_iter().try_for_each(|person| {
            let session = Session::draw(person, (60.0 * self.minutes).round() as usize);
            write(&format!("eeg/{}_eeg.edf", person.id), &eeg::record(person, &session))?;
            write(
                &format!("eye/{}_eye.tsv", person.id),
                tobii::export(person, &session).as_bytes(),
            )?;
            let (sound, words) = speech::record(person, &session);
            write(&format!("speech/{}_speech.wav", person.id), &sound)?;
            write(&format!("speech/{}_speech.vtt", person.id), words.as_bytes())?;
            progress.advance(1);
            Ok(())
        })
    }
}

/// Makes the folders, and removes the recordings of an earlier simulation.
fn prepare(folder: &Path) -> Result<()> {
    let earlier = std::fs::read_to_string(folder.join(TRUTH));
    let in_the_way = ["eeg", "eye", "speech", "participants.tsv", "pipeline.yaml"]
        .into_iter()
        .find(|name| folder.join(name).exists());
    if let Some(name) = in_the_way.filter(|_| earlier.is_err()) {
        return Err(Error::failed(format!(
            "it has a `{name}` that `simulate` did not write; choose another folder"
        )));
    }
    for id in earlier
        .iter()
        .flat_map(|truth| truth.lines())
        .filter_map(|line| line.split('\t').next())
        .filter(|id| !id.contains('/'))
    {
        for name in [
            format!("eeg/{id}_eeg.edf"),
            format!("eye/{id}_eye.tsv"),
            format!("speech/{id}_speech.wav"),
            format!("speech/{id}_speech.vtt"),
        ] {
            let _ = std::fs::remove_file(folder.join(name));
        }
    }
    Ok(["eeg", "eye", "speech"]
        .into_iter()
        .try_for_each(|name| std::fs::create_dir_all(folder.join(name)))?)
}
