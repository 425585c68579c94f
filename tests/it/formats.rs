//! Recordings of several files, BIDS datasets, bad channels, headers that claim too much, and
//! `init`.

use std::os::unix::process::CommandExt;

use crate::compare::assert_all_within;
use crate::edf;
use crate::study::{
    BASELINE, Output, Study, assert_contains, before, files_below, finish, in_repository,
};

/// The start of a pipeline for one table of samples, `eeg/a.*`.
const ONE_TABLE: &str = "
lake: lake
sources:
  eeg: {root: eeg, match: '(?<subject>a)', rate: 250, unit: uV}
stages:";

/// The samples of `tests/reference/formats`, in the folder `data`.
fn samples(pipeline: &str) -> Study {
    let study = Study::empty();
    let root = in_repository("tests/reference/formats");
    for path in files_below(&root) {
        let name = format!("data/{}", path.strip_prefix(&root).unwrap().display());
        study.write(&name, std::fs::read(path).unwrap());
    }

    study.write("p.yaml", format!("lake: lake\n{pipeline}"));
    study
}

#[test]
fn a_change_to_any_file_of_a_recording_is_read_and_copies_in_other_formats_are_one_person() {
    let study = samples(
        r"sources: {eeg: {root: data, match: '(?<subject>header|flat|folder)\.(vhdr|set|mff)$'}}",
    );
    assert_eq!(study.pass("run", &[]), "catalog 3");
    assert_eq!(study.sql("SELECT person FROM subjects WHERE subject = 'folder'"), "flat");

    study.edit("data/header.vmrk", "S  1,101", "S  7,126");
    study.edit("data/folder.mff/Events_a.xml", "stim", "mits");
    assert_eq!(study.pass("run", &[]), "catalog 2");
    let edited = "SELECT onset_s, description FROM events WHERE description ~ '7|mits' ORDER BY 1";
    assert_eq!(study.sql(edited), "0.4,mits\n0.5,Stimulus/S  7");

    study.remove("data/flat.fdt");
    study.link("data/flat.fdt", "../.git/annex/objects/x/y.fdt");
    study.pass("run", &[]);
    let unfetched = "SELECT path FROM problems \
                     WHERE message LIKE '`flat.fdt`: it is a git-annex link%'";
    assert_eq!(study.sql(unfetched), "flat.set");
}

#[test]
fn bids_runs_pair_with_their_eyes_and_an_unfetched_link_is_named() {
    let pipeline = "
sources: {eeg: {root: data, bids: true}, eye: {root: data, bids: true}}
stages: {windows: {kind: windows, length: 200ms, align: start}}";
    let study = samples(pipeline);
    study.write("data/derivatives/sub-01/eeg/sub-01_task-a_eeg.edf", "not raw");
    study.write("data/sub-01/eeg/sub-01_task-a_run-2_eeg.edf", study.stranger(0));
    study.link("data/sub-01/eeg/sub-01_task-b_eeg.edf", "../../.git/annex/objects/x/y.edf");
    study.pass("run", &[]);

    let recordings = "SELECT modality, subject, task, run FROM recordings ORDER BY path";
    assert_eq!(study.sql(recordings), "eeg,sub-01,a,\neye,sub-01,a,\neeg,sub-01,a,2");
    assert_eq!(study.sql("SELECT code FROM problems WHERE severity = 'error'"), "no_content");
    assert_eq!(study.sql("SELECT round(offset_s, 6) FROM alignments"), "-0.2");

    // A sidecar at the top applies to both runs.
    study.write("data/task-a_eeg.json", r#"{"Manufacturer": "Acme"}"#);
    study.pass("run", &[]);
    assert_eq!(study.sql("SELECT count(device) FROM recordings"), "2");

    study.fails(&["inspect", "data/sub-01/eeg/sub-01_task-b_eeg.edf"], 1, "datalad get");
}

/// 8 s of a 20 µV sine in the alpha band. F3 is flat, C4 noisy, P3 clipped, and O2 lacks a sample.
fn table_with_faults() -> String {
    let names = ["Fp1", "Fp2", "F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2", "Fz", "Cz", "Pz"];
    let mut table = names.join(",") + "\n";
    for at in 0..2000 {
        let mut cells = Vec::new();
        for (channel, name) in names.into_iter().enumerate() {
            let ripple = ((at * (channel + 3)) % 7) as f64 / 9.0;
            let clean = 20.0 * (at as f64 * 0.25).sin() + ripple;
            let value = match name {
                "F3" => 0.0,
                "C4" => clean + (at * at % 199) as f64,
                "P3" => clean.min(12.0),
                "O2" if at == 500 => f64::NAN,
                _ => clean,
            };
            cells.push(value.to_string());
        }
        table += &(cells.join(",") + "\n");
    }
    table
}

#[test]
fn flat_noisy_and_clipped_channels_are_interpolated_and_a_missing_sample_spreads_nowhere() {
    let study = Study::empty();
    let stages = "
  windows:
    kind: windows
    length: 8s
    eeg: [bandpass: [1, 40], interpolate: [flat, noisy, clipped]]
  power: {kind: features, input: windows, compute: band_power}";
    study.write("eeg/a.csv", table_with_faults());
    study.write("p.yaml", format!("{ONE_TABLE}{stages}"));
    study.pass("run", &[]);

    let found = "SELECT flat_channels, noisy_channels, clipped_channels FROM recordings";
    assert_eq!(study.sql(found), "[F3],[C4],[P3]");
    assert_eq!(study.sql("SELECT code FROM problems WHERE message LIKE '%O2'"), "missing_samples");

    let powers = study.numbers("SELECT power_alpha FROM power");
    assert_eq!(powers.len(), 13);
    assert_all_within(&powers, 200.0, 3.0);
}

#[test]
fn the_reference_of_a_net_is_no_bad_channel_and_gives_no_nan() {
    // 32 channels, and a last one of zeros.
    let mut table = String::new();
    for at in 0..500 {
        for channel in 1..=32 {
            table += &format!("{} ", at * channel * 7 % 101);
        }
        table += "0\n";
    }
    let stages = "
  windows: {kind: windows, length: 2s}
  f: {kind: features, input: windows, compute: [differential_entropy, correlation]}";
    let study = Study::empty();
    study.write("eeg/a.txt", table);
    study.write("p.yaml", format!("{ONE_TABLE}{stages}"));
    study.pass("run", &[]);

    let reference = "SELECT code, missing, de_alpha FROM problems, recordings, f \
                     WHERE channel = 'E33'";
    assert_eq!(study.sql(reference), "reference_channel,0.0,");
    assert_all_within(&study.numbers("SELECT unnest(pearson) FROM f"), 0.0, 1.0 + 1e-6);
}

fn inspect_within_a_gibibyte(study: &Study, path: &str) -> Output {
    let limit = libc::rlimit { rlim_cur: 1 << 30, rlim_max: 1 << 30 };
    let mut command = study.command(&["inspect", path, "--threads", "2"]);
    // SAFETY: `setrlimit` is safe between fork and exec, and reads only `limit`.
    unsafe {
        command.pre_exec(move || match libc::setrlimit(libc::RLIMIT_DATA, &limit) {
            0 => Ok(()),
            _ => Err(std::io::Error::last_os_error()),
        })
    };
    finish(command.spawn().unwrap())
}

#[test]
fn a_header_that_claims_terabytes_is_refused_within_a_gibibyte() {
    let study = samples("");
    let patch = |name: &str, offset: usize, new: &[u8]| {
        study.edit_bytes(name, |bytes| bytes[offset..offset + new.len()].copy_from_slice(new));
    };

    // The number of records, and the first of four signals' samples per record.
    patch("data/plain.edf", 236, b"99999999");
    patch("data/plain.edf", edf::HEADER_BYTES + 4 * 216, b"99999999");

    let shape = [500_u64, 3].map(u64::to_le_bytes).concat();
    let hdf5 = study.read("data/hdf5.set");
    let shape_offset = hdf5.windows(shape.len()).position(|bytes| bytes == shape).unwrap();
    patch("data/hdf5.set", shape_offset, &(1_u64 << 40).to_le_bytes());

    study.edit("data/header.vhdr", "NumberOfChannels=3", "NumberOfChannels=3000000000000");
    patch("data/big_endian.mat", 160, &[0x7f; 8]);
    patch("data/simple.raw", 22, &[0x0f, 0xff, 0, 1, 0, 0, 0, 0, 0xff, 0xff, 0xff, 0xff]);
    patch("data/folder.mff/signal1.bin", 8, &[0xf0, 0xff, 0xff, 0xff]);
    patch("data/mne_raw.fif", 8, &[0x7f; 4]);
    patch("data/streams.xdf", 4, &[8, 0, 0, 0, 0, 0, 1, 0, 0]);
    patch("data/sound.wav", 22, &[0xff; 2]);

    for name in [
        "plain.edf",
        "header.vhdr",
        "big_endian.mat",
        "hdf5.set",
        "simple.raw",
        "folder.mff",
        "mne_raw.fif",
        "streams.xdf",
        "sound.wav",
    ] {
        inspect_within_a_gibibyte(&study, &format!("data/{name}")).assert_failed(1, name);
    }

    study.write("deep.yaml", format!("name: {}{}", "[".repeat(200), "]".repeat(200)));
    study.fails(&["plan", "deep.yaml"], 2, "deep.yaml");
}

#[test]
fn ids_without_a_recording_are_listed_until_someone_is_forgotten() {
    const MESSAGE: &str = "SELECT message FROM problems WHERE code = 'no_recording'";
    let study = Study::new(8);
    study.append("participants.tsv", "sub-900\tcontrol\t30\tF\tA\n");
    study.write("p.yaml", before(BASELINE, "stages:"));

    study.pass("run", &[]);
    assert_eq!(study.sql(MESSAGE), "1 ids in the sheet have no usable recording: sub-900");

    study.ok(&["forget", "sub-002", "--lake", "lake"]);
    study.pass("run", &[]);
    assert_eq!(study.sql(MESSAGE), "2 ids in the sheet have no usable recording");
}

#[test]
fn labels_in_a_code_page_are_found_by_the_pipelines_words_and_a_guess_is_reported() {
    const LABELS: &str = "SELECT subject, label FROM subjects ORDER BY 1";
    const GUESSES: &str = "SELECT path FROM problems WHERE code = 'guessed_encoding'";
    let study = Study::new(6);
    study.pass("run", &["--until", "windows"]);
    let expected = study.sql(LABELS);

    let sheet = study.text("participants.tsv").replace("depressed", "是").replace("control", "否");
    study.write("participants.tsv", encoding_rs::GBK.encode(&sheet).0);
    study.pass("run", &["--until", "windows"]);
    assert_eq!(study.sql(GUESSES), "participants.tsv");

    study.edit("p.yaml", "positive: depressed, negative: control", "positive: 是, negative: 否");
    study.pass("run", &["--until", "windows"]);
    assert_eq!(study.sql(LABELS), expected);
    assert_eq!(study.sql(GUESSES), "");
}

#[test]
fn init_writes_a_pipeline_that_runs() {
    // Both YAML and the pipeline's variables need this name escaped.
    let folder = "it's ${here}";
    let study = Study::empty();
    study.ok(&["simulate", folder, "--subjects", "8", "--minutes", "0.2"]);

    let said = study.ok(&["init", folder, "--output", "p.yaml"]);
    assert_contains(&said, "8 eye recordings of 8 subjects");
    assert_contains(&said, "3 positive and 4 negative");
    assert!(!said.contains("To do"), "{said}");

    study.pass("run", &["--lake", "lake"]);
    let models = study.sql("SELECT DISTINCT model FROM metrics ORDER BY 1");
    assert_eq!(models, "audio_baseline\neeg_baseline\neye_baseline");

    study.fails(&["init", ".", "--output", "p.yaml"], 1, "p.yaml exists");
}

#[test]
fn init_says_what_it_lacks() {
    let study = samples("");
    study.write("bare/02010001_still.txt", study.read("data/unsigned.txt"));
    let said = study.ok(&["init", "bare"]);
    for lack in ["sampling rate", "no unit", "nothing is trained"] {
        assert_contains(&said, lack);
    }

    study.edit("pipeline.yaml", "# rate", "rate");
    study.edit("pipeline.yaml", "# unit", "unit");
    assert_contains(&study.ok(&["run", "pipeline.yaml"]), "1 ok");

    // No step rests on the example's rate, or on the channels' numbers.
    study.edit("pipeline.yaml", "rate: 250", "rate: 128");
    study.edit("pipeline.yaml", "# rename", "rename");
    assert_contains(&study.call(&["run", "pipeline.yaml"]).err, "the lake is lake/pipeline");
    let layout = "SELECT DISTINCT eeg_channels[1], eeg_rate_hz FROM eeg_windows";
    assert_eq!(study.sql_in("lake/pipeline", layout), "Fp1,128.0");

    study.write("notes/a.txt", "no numbers");
    study.fails(&["init", "notes", "-o", "q.yaml"], 1, "no recordings");
}
