//! A simulated cohort in a temporary folder, and the binary to run on it.
//!
//! Every call fails its test if the binary panics, and every query if its answer has a NaN.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use arrow::array::RecordBatch;
use serde_json::Value;

use crate::{compare, delta};

/// EEG only, and quick: windows, features, a query, a logistic model and its scores.
pub const BASELINE: &str = r"
lake: lake
vars: {high: 40, c: 0.1, folds: 3, seed: 0}
seed: ${seed}
sources:
  eeg: {root: eeg, match: '(?<subject>sub-\d+)_.*\.edf$'}
labels: {file: participants.tsv, subject: participant_id, column: group,
         positive: depressed, negative: control}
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
  theta:
    kind: sql
    query: SELECT subject AS who, avg(de_theta) AS theta, count(*) AS n FROM features GROUP BY 1
  baseline:
    kind: train
    model: logistic
    input: features
    columns: [de_theta, de_alpha]
    c: ${c}
  scores: {kind: score, models: [baseline]}
";

/// The step of [`BASELINE`] without which its windows have every electrode.
pub const PICK: &str = "      - pick: [Fp1, F3, F4, Cz, O1]\n";

/// Stages to add to [`BASELINE`]: a few steps of every E²Mo stage.
pub const NETWORKS: &str = "
  tokenizer: {kind: tokenizer, input: windows, codebook: 32, training: {epochs: 2, batch_size: 16}}
  pretrained: {kind: pretrain, input: windows, tokenizers: tokenizer,
               training: {epochs: 2, batch_size: 8, accumulate: 2}}
  e2mo: {kind: train, model: e2mo, input: windows, from: pretrained,
         training: {epochs: 3, batch_size: 16}}
  more_scores: {kind: score, models: [e2mo]}
";

/// A stage to add to [`BASELINE`]: the features that ELPG-DTFS reads.
pub const GRAPH: &str = "
  graph: {kind: features, input: windows,
          compute: [differential_entropy, mutual_information, correlation]}
";

/// Each scored model's AUROC over people.
pub const AUROC: &str =
    "SELECT value FROM metrics WHERE level = 'subject' AND metric = 'auroc' AND task IS NULL";

/// The tables of [`BASELINE`], each with the query that leaves out when and how fast it was made.
const CONTENTS: [(&str, &str); 13] = [
    ("recordings", "SELECT * FROM recordings"),
    ("subjects", "SELECT * FROM subjects"),
    ("events", "SELECT * FROM events"),
    ("problems", "SELECT * FROM problems"),
    ("splits", "SELECT * FROM splits"),
    ("windows", "SELECT * FROM windows"),
    ("features", "SELECT * FROM features"),
    ("theta", "SELECT * FROM theta"),
    ("subject_predictions", "SELECT * FROM subject_predictions"),
    ("metrics", "SELECT * FROM metrics"),
    ("predictions", "SELECT * EXCLUDE (scored_at) FROM predictions"),
    ("models", "SELECT * EXCLUDE (fitted_at, table_versions) FROM models"),
    ("training_log", "SELECT * FROM training_log WHERE measure <> 'windows_per_second'"),
];

pub struct Output {
    /// `None` if a signal ended the process.
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Output {
    #[track_caller]
    pub fn assert_failed(&self, code: i32, says: &str) {
        assert!(
            self.code == Some(code) && self.err.contains(says),
            "expected status {code} and `{says}`, got {:?}: {}",
            self.code,
            self.err
        );
    }
}

pub struct Study(tempfile::TempDir);

/// The folder and its files.
impl Study {
    pub fn empty() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// `subjects` people, a sixth of them unlabelled, with 12 s each.
    pub fn new(subjects: usize) -> Self {
        Self::simulated(&["--subjects", &subjects.to_string(), "--minutes", "0.2", "--effect", "3"])
    }

    /// What `simulate` writes with these options, and `p.yaml`, which is [`BASELINE`].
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
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
    }

    pub fn append(&self, name: &str, text: &str) {
        self.write(name, self.text(name) + text);
    }

    #[track_caller]
    pub fn edit(&self, name: &str, from: &str, to: &str) {
        let text = self.text(name);
        assert!(text.contains(from), "{name} has no `{from}`");
        self.write(name, text.replace(from, to));
    }

    pub fn edit_bytes(&self, name: &str, edit: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.read(name);
        edit(&mut bytes);
        self.write(name, bytes);
    }

    pub fn remove(&self, name: &str) {
        std::fs::remove_file(self.path(name)).unwrap();
    }

    pub fn rename(&self, from: &str, to: &str) {
        std::fs::rename(self.path(from), self.path(to)).unwrap();
    }

    pub fn link(&self, name: &str, target: &str) {
        std::os::unix::fs::symlink(target, self.path(name)).unwrap();
    }

    /// The EEG of someone who is not in the cohort. Their other files are in `others/`.
    pub fn stranger(&self, seed: usize) -> Vec<u8> {
        let seed = (1000 + seed).to_string();
        self.ok(&["simulate", "others", "--subjects", "1", "--minutes", "0.2", "--seed", &seed]);
        self.read("others/eeg/sub-001_eeg.edf")
    }

    /// Gives the first subject who has this role in fold 0 a stranger's EEG.
    pub fn replace_first(&self, role: &str, seed: usize) {
        let query = format!("SELECT min(subject) FROM splits WHERE fold = 0 AND role = '{role}'");
        self.write(&format!("eeg/{}_eeg.edf", self.sql(&query)), self.stranger(seed));
    }

    /// Every file below a folder, sorted.
    pub fn files(&self, folder: &str) -> Vec<PathBuf> {
        files_below(&self.path(folder))
    }

    /// The files below a folder that hold some text, as it is or in a row of a Parquet file.
    pub fn files_with(&self, folder: &str, needle: &str) -> Vec<PathBuf> {
        let holds = |path: &PathBuf| {
            let mut text = String::from_utf8_lossy(&std::fs::read(path).unwrap()).into_owned();
            if path.extension().is_some_and(|extension| extension == "parquet") {
                for column in delta::read_parquet(path).columns() {
                    text += &delta::cells(column).join("\n");
                }
            }
            text.contains(needle)
        };
        self.files(folder).into_iter().filter(holds).collect()
    }
}

/// Calls of the binary.
impl Study {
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
    pub fn json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.ok(arguments)).unwrap()
    }

    #[track_caller]
    pub fn fails(&self, arguments: &[&str], code: i32, says: &str) {
        println!("{arguments:?} should fail");
        self.call(arguments).assert_failed(code, says);
    }

    /// Runs `p.yaml`, and returns the stages that did any work, each with how many units it
    /// computed: `catalog 1, windows 1`.
    #[track_caller]
    pub fn pass(&self, command: &str, options: &[&str]) -> String {
        let summary = self.ok(&[&[command, "p.yaml"], options].concat());

        let mut ran = Vec::new();
        for line in summary.lines() {
            let words: Vec<&str> = line.split_whitespace().collect();
            if let [stage, "ran", computed, ..] = words[..] {
                ran.push(format!("{stage} {computed}"));
            }
        }
        ran.join(", ")
    }

    /// Each pipeline in a folder is accepted: its `plan` fails only for want of recordings.
    #[track_caller]
    pub fn assert_pipelines_pass_their_checks(&self, folder: &Path) {
        let pipelines = files_below(folder);
        assert!(!pipelines.is_empty(), "{} has no pipelines", folder.display());
        for path in pipelines {
            // A mistake in the file would give status 2.
            self.fails(&["plan", path.to_str().unwrap(), "--set", "data=absent"], 1, "absent");
        }
    }
}

/// Queries.
impl Study {
    /// What `sql` prints as CSV, given a lake, a query and any options.
    #[track_caller]
    pub fn csv(&self, arguments: &[&str]) -> String {
        let csv = self.ok(&[&["sql", "--format", "csv"], arguments].concat());

        // As text, NaN would equal NaN, and differ from any number.
        assert!(!csv.contains("NaN"), "the answer to {arguments:?} has a NaN");
        csv
    }

    /// The rows of a query, as CSV without the header.
    #[track_caller]
    pub fn sql_in(&self, lake: &str, query: &str) -> String {
        self.csv(&[lake, query]).lines().skip(1).collect::<Vec<_>>().join("\n")
    }

    #[track_caller]
    pub fn sql(&self, query: &str) -> String {
        self.sql_in("lake", query)
    }

    /// The one column of a query. It must have rows, and all must be finite numbers.
    #[track_caller]
    pub fn numbers(&self, query: &str) -> Vec<f64> {
        let mut numbers = Vec::new();
        for cell in self.sql(query).split('\n') {
            let Ok(number) = cell.parse() else { panic!("`{query}` gave `{cell}`, not a number") };
            numbers.push(number);
        }
        compare::checked(&numbers);
        numbers
    }

    #[track_caller]
    pub fn number(&self, query: &str) -> f64 {
        let numbers = self.numbers(query);
        assert_eq!(numbers.len(), 1, "the rows of `{query}`");
        numbers[0]
    }

    /// The answer to a query with its types, and with any NaN that it has.
    #[track_caller]
    pub fn batch(&self, query: &str) -> RecordBatch {
        self.ok(&["sql", "lake", query, "--format", "parquet", "--output", "answer.parquet"]);
        delta::read_parquet(&self.path("answer.parquet"))
    }

    /// A digest of the tensors of each row of `models` that meets a condition. It leaves out the
    /// file's header, which holds the log, and so the speed of training.
    pub fn weight_digests(&self, condition: &str) -> Vec<blake3::Hash> {
        let query = format!("SELECT weights FROM models WHERE {condition} ORDER BY model, fold");
        let mut digests = Vec::new();
        for path in self.sql(&query).lines() {
            let bytes = self.read(&format!("lake/{path}"));
            let header_bytes = u64::from_le_bytes(bytes[..8].try_into().unwrap()) as usize;
            let tensors = &bytes[8 + header_bytes..];

            // Weights of NaN would be the same whatever they had seen.
            let (values, _) = tensors.as_chunks();
            assert!(values.iter().all(|value| f32::from_le_bytes(*value).is_finite()), "{path}");
            digests.push(blake3::hash(tensors));
        }
        assert!(!digests.is_empty(), "no model has {condition}");
        digests
    }

    /// A digest of each table's sorted rows.
    pub fn contents(&self, lake: &str) -> BTreeMap<&'static str, String> {
        let mut digests = BTreeMap::new();
        for (table, query) in CONTENTS {
            let answer = self.sql_in(lake, query);
            let mut rows: Vec<&str> = answer.lines().collect();
            rows.sort_unstable();

            let digest = blake3::hash(rows.join("\n").as_bytes());
            digests.insert(table, format!("{} rows, {digest}", rows.len()));
        }
        digests
    }
}

pub fn finish(child: Child) -> Output {
    let output = child.wait_with_output().unwrap();
    let out = String::from_utf8_lossy(&output.stdout).into_owned();
    let err = String::from_utf8_lossy(&output.stderr).into_owned();

    assert!(!err.contains("panicked"), "{err}");
    Output { code: output.status.code(), out, err }
}

/// The part of a text before `marker`, which it must have.
#[track_caller]
pub fn before<'a>(text: &'a str, marker: &str) -> &'a str {
    let Some((head, _)) = text.split_once(marker) else { panic!("no `{marker}` in: {text}") };
    head
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "no `{part}` in: {text:.3000}");
}

/// Every file below a folder, sorted.
pub fn files_below(folder: &Path) -> Vec<PathBuf> {
    let entries = walkdir::WalkDir::new(folder).sort_by_file_name().into_iter().flatten();
    entries.filter(|entry| entry.file_type().is_file()).map(walkdir::DirEntry::into_path).collect()
}

/// The names in a folder, sorted.
pub fn entries(folder: &Path) -> Vec<String> {
    let mut names = Vec::new();
    for entry in std::fs::read_dir(folder).unwrap() {
        names.push(entry.unwrap().file_name().into_string().unwrap());
    }
    names.sort();
    names
}

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Whether the Makefile's target of this name has asked for expected values to be written.
pub fn is_recording(target: &str) -> bool {
    std::env::var("NEUROLAKE_TEST_RECORD").as_deref() == Ok(target)
}

/// The folder of real recordings. Without it a test is skipped, except in CI.
pub fn real_data() -> Option<PathBuf> {
    test_data("data", "real recordings", ".")
}

/// The folder of lakes that releases wrote, which lies beside that of [`real_data`].
pub fn released_lakes() -> Option<PathBuf> {
    test_data("released", "released lakes", "../released")
}

fn test_data(name: &str, what: &str, from_data: &str) -> Option<PathBuf> {
    let folder = match std::env::var_os("NEUROLAKE_TEST_DATA") {
        Some(data) => Path::new(&data).join(from_data),
        None => in_repository("../shared").join(name),
    };
    if let Ok(folder) = folder.canonicalize() {
        return Some(folder);
    }

    let absence = format!("no {what} are in {}; set NEUROLAKE_TEST_DATA", folder.display());
    assert!(std::env::var("CI").as_deref() != Ok("true"), "CI skips nothing, and {absence}");

    // The test harness would swallow `eprintln!`.
    let _ = writeln!(std::io::stderr(), "skipped: {absence}");
    None
}
