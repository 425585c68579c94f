//! A simulated cohort in a temporary folder, and the binary to run on it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// EEG only, and quick: windows, features, a query, a logistic model and its scores.
pub const BASELINE: &str = r"
lake: lake
vars: {high: 40, c: 0.1, folds: 3, seed: 0}
seed: ${seed}
sources:
  eeg: {root: eeg, match: '(?<subject>sub-\d+)_.*\.edf$'}
labels: {file: participants.tsv, subject: participant_id, column: group, positive: depressed, negative: control}
split:
  folds: ${folds}
arrivals: {settle: 0s}
stages:
  windows:
    kind: windows
    length: 2s
    eeg:
      - pick: [Fp1, F3, F4, Cz, O1]
      - bandpass:
          - 1
          - ${high}
      - resample: 200
  features: {kind: features, input: windows, compute: [band_power, differential_entropy]}
  theta: {kind: sql, query: 'SELECT subject AS who, avg(de_theta) AS theta, count(*) AS n FROM features GROUP BY 1'}
  baseline:
    kind: train
    model: logistic
    input: features
    columns: [de_theta, de_alpha]
    c: ${c}
  scores: {kind: score, models: [baseline]}
";

/// Appended to [`BASELINE`]: a few steps of every E²Mo stage.
pub const NETWORKS: &str = "
  tokenizer: {kind: tokenizer, input: windows, codebook: 32, training: {epochs: 2, batch_size: 16}}
  pretrained: {kind: pretrain, input: windows, tokenizers: tokenizer, training: {epochs: 2, batch_size: 8, accumulate: 2}}
  e2mo: {kind: train, model: e2mo, input: windows, from: pretrained, training: {epochs: 3, batch_size: 16}}
  more_scores: {kind: score, models: [e2mo]}
";

pub struct Output {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

pub struct Study(tempfile::TempDir);

impl Study {
    pub fn empty() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// `subjects` people, a sixth of them unlabelled, with 12 s each; and `p.yaml`, which is [`BASELINE`].
    pub fn new(subjects: usize) -> Self {
        Self::simulated(&["--subjects", &subjects.to_string(), "--minutes", "0.2", "--effect", "3"])
    }

    pub fn simulated(options: &[&str]) -> Self {
        let study = Self::empty();
        study.ok(&[&["simulate", "."], options].concat());
        study.write("p.yaml", BASELINE);
        study
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    pub fn text(&self, name: &str) -> String {
        String::from_utf8(self.read(name)).unwrap()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), content).unwrap();
    }

    #[track_caller]
    pub fn edit(&self, name: &str, from: &str, to: &str) {
        assert!(self.text(name).contains(from), "{name} has no `{from}`");
        self.write(name, self.text(name).replace(from, to));
    }

    pub fn remove(&self, name: &str) {
        std::fs::remove_file(self.path(name)).unwrap();
    }

    /// The EEG of someone who is not in the cohort.
    pub fn stranger(&self, seed: usize) -> Vec<u8> {
        self.ok(&[
            "simulate",
            "others",
            "--subjects",
            "1",
            "--minutes",
            "0.2",
            "--seed",
            &(1000 + seed).to_string(),
        ]);
        self.read("others/eeg/sub-001_eeg.edf")
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_neurolake"));
        command
            .args(arguments)
            .current_dir(self.0.path())
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
    }

    pub fn call(&self, arguments: &[&str]) -> Output {
        finish(self.command(arguments).spawn().unwrap())
    }

    #[track_caller]
    pub fn ok(&self, arguments: &[&str]) -> String {
        let output = self.call(arguments);
        assert_eq!(output.code, Some(0), "{arguments:?}: {}", output.err);
        output.out
    }

    #[track_caller]
    pub fn fails(&self, arguments: &[&str], code: i32, says: &str) {
        let output = self.call(arguments);
        assert!(
            output.code == Some(code) && output.err.contains(says),
            "{arguments:?} gave {:?}: {}",
            output.code,
            output.err
        );
    }

    /// Runs `p.yaml`, and returns the stages that did any work, each with how many units it computed.
    #[track_caller]
    pub fn pass(&self, command: &str, options: &[&str]) -> String {
        let summary = self.ok(&[&[command, "p.yaml"], options].concat());
        let rows = summary.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
        rows.filter(|row| row.get(1) == Some(&"ran"))
            .map(|row| format!("{} {}", row[0], row[2]))
            .collect::<Vec<_>>()
            .join(", ")
    }

    /// The rows of a query, as CSV without the header.
    #[track_caller]
    pub fn sql_in(&self, lake: &str, query: &str) -> String {
        self.ok(&["sql", lake, query, "--format", "csv"])
            .lines()
            .skip(1)
            .collect::<Vec<_>>()
            .join("\n")
    }

    #[track_caller]
    pub fn sql(&self, query: &str) -> String {
        self.sql_in("lake", query)
    }

    #[track_caller]
    pub fn number(&self, query: &str) -> f64 {
        self.sql(query).parse().unwrap()
    }

    /// A digest of every table's sorted rows, without what records when and how fast they were made.
    pub fn contents(&self, lake: &str) -> BTreeMap<&'static str, String> {
        let plain = [
            "recordings",
            "subjects",
            "events",
            "problems",
            "splits",
            "windows",
            "features",
            "theta",
            "subject_predictions",
            "metrics",
        ];
        let queries =
            plain.map(|table| (table, format!("SELECT * FROM {table}"))).into_iter().chain([
                ("predictions", "SELECT * EXCLUDE (scored_at) FROM predictions".to_owned()),
                ("models", "SELECT * EXCLUDE (fitted_at, table_versions) FROM models".to_owned()),
                (
                    "training_log",
                    "SELECT * FROM training_log WHERE measure <> 'windows_per_second'".to_owned(),
                ),
            ]);
        let digest = |(table, query): (&'static str, String)| {
            let rows = self.sql_in(lake, &query);
            let mut rows: Vec<&str> = rows.lines().collect();
            rows.sort_unstable();
            (table, format!("{} rows, {}", rows.len(), blake3::hash(rows.join("\n").as_bytes())))
        };
        queries.map(digest).collect()
    }

    /// Every file below a folder, sorted.
    pub fn files(&self, folder: &str) -> Vec<PathBuf> {
        let entries =
            walkdir::WalkDir::new(self.path(folder)).sort_by_file_name().into_iter().flatten();
        entries
            .filter(|entry| entry.file_type().is_file())
            .map(walkdir::DirEntry::into_path)
            .collect()
    }

    /// The files below a folder that hold some text, as it is or in a row of a Parquet file.
    pub fn files_with(&self, folder: &str, needle: &str) -> Vec<PathBuf> {
        let holds = |path: &PathBuf| {
            let mut text = String::from_utf8_lossy(&std::fs::read(path).unwrap()).into_owned();
            if path.extension().is_some_and(|extension| extension == "parquet") {
                let reader = parquet::arrow::arrow_reader::ParquetRecordBatchReader::try_new(
                    std::fs::File::open(path).unwrap(),
                    1024,
                )
                .unwrap();
                text += &arrow::util::pretty::pretty_format_batches(
                    &reader.map(Result::unwrap).collect::<Vec<_>>(),
                )
                .unwrap()
                .to_string();
            }
            text.contains(needle)
        };
        self.files(folder).into_iter().filter(holds).collect()
    }
}

pub fn finish(child: std::process::Child) -> Output {
    let output = child.wait_with_output().unwrap();
    let [out, err] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(!err.contains("panicked"), "{err}");
    Output { code: output.status.code(), out, err }
}

/// The folder of real recordings. Without it a test is skipped, except in CI.
pub fn real_data() -> Option<PathBuf> {
    let default = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data");
    let folder = std::env::var_os("NEUROLAKE_TEST_DATA")
        .map_or_else(default, PathBuf::from)
        .canonicalize()
        .ok();
    if folder.is_none() {
        assert!(
            std::env::var("CI").as_deref() != Ok("true"),
            "CI needs the real recordings; set NEUROLAKE_TEST_DATA"
        );
        // The test harness would swallow `eprintln!`.
        let _ = std::io::Write::write_all(
            &mut std::io::stderr(),
            b"skipped: NEUROLAKE_TEST_DATA names no folder of real recordings\n",
        );
    }
    folder
}
