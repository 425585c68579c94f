//! Recordings of several files, BIDS datasets, bad channels, headers that claim too much, and `init`.

use std::os::unix::process::CommandExt;

use crate::study::{BASELINE, Study, finish};

/// The samples of `tests/reference/formats`, in the folder `data`.
fn samples(pipeline: &str) -> Study {
    let (study, root) = (
        Study::empty(),
        std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/reference/formats"),
    );
    for entry in walkdir::WalkDir::new(&root)
        .into_iter()
        .flatten()
        .filter(|entry| entry.file_type().is_file())
    {
        study.write(
            &format!("data/{}", entry.path().strip_prefix(&root).unwrap().display()),
            std::fs::read(entry.path()).unwrap(),
        );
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
    assert_eq!(
        study
            .sql("SELECT onset_s, description FROM events WHERE description ~ '7|mits' ORDER BY 1"),
        "0.4,mits\n0.5,Stimulus/S  7"
    );
    study.remove("data/flat.fdt");
    std::os::unix::fs::symlink("../.git/annex/objects/x/y.fdt", study.path("data/flat.fdt"))
        .unwrap();
    study.pass("run", &[]);
    assert_eq!(
        study.sql(
            "SELECT path FROM problems WHERE message LIKE '`flat.fdt`: it is a git-annex link%'"
        ),
        "flat.set"
    );
}

#[test]
fn bids_runs_pair_with_their_eyes_and_an_unfetched_link_is_named() {
    let study = samples(
        "sources: {eeg: {root: data, bids: true}, eye: {root: data, bids: true}}\nstages: {windows: {kind: windows, length: 200ms, align: start}}",
    );
    study.write("data/derivatives/sub-01/eeg/sub-01_task-a_eeg.edf", "not raw");
    study.write("data/sub-01/eeg/sub-01_task-a_run-2_eeg.edf", study.stranger(0));
    std::os::unix::fs::symlink(
        "../../.git/annex/objects/x/y.edf",
        study.path("data/sub-01/eeg/sub-01_task-b_eeg.edf"),
    )
    .unwrap();
    study.pass("run", &[]);
    assert_eq!(
        study.sql("SELECT modality, subject, task, run FROM recordings ORDER BY path"),
        "eeg,sub-01,a,\neye,sub-01,a,\neeg,sub-01,a,2"
    );
    assert_eq!(study.sql("SELECT code FROM problems WHERE severity = 'error'"), "no_content");
    assert_eq!(study.sql("SELECT round(offset_s, 6) FROM alignments"), "-0.2");
    study.write("data/task-a_eeg.json", r#"{"Manufacturer": "Acme"}"#);
    study.pass("run", &[]);
    assert_eq!(study.sql("SELECT count(device) FROM recordings"), "2");
    study.fails(&["inspect", "data/sub-01/eeg/sub-01_task-b_eeg.edf"], 1, "datalad get");
}

#[test]
fn flat_noisy_and_clipped_channels_are_found_and_interpolated_and_a_missing_sample_spreads_nowhere()
{
    let (study, names) = (
        Study::empty(),
        ["Fp1", "Fp2", "F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2", "Fz", "Cz", "Pz"],
    );
    let cell = |at: usize, channel: usize| match (
        names[channel],
        20.0 * (at as f64 * 0.25).sin() + ((at * (channel + 3)) % 7) as f64 / 9.0,
    ) {
        ("F3", _) => "0".to_owned(),
        ("C4", value) => (value + (at * at % 199) as f64).to_string(),
        ("P3", value) => value.min(12.0).to_string(),
        ("O2", _) if at == 500 => "NaN".to_owned(),
        (_, value) => value.to_string(),
    };
    let rows = (0..2000).map(|at| {
        Vec::from_iter((0..names.len()).map(|channel| cell(at, channel))).join(",") + "\n"
    });
    study.write("eeg/a.csv", names.join(",") + "\n" + &rows.collect::<String>());
    let stages = "windows: {kind: windows, length: 8s, eeg: [bandpass: [1, 40], interpolate: [flat, noisy, clipped]]}, power: {kind: features, input: windows, compute: band_power}";
    study.write(
        "p.yaml",
        format!("lake: lake\nsources: {{eeg: {{root: eeg, match: '(?<subject>a)', rate: 250, unit: uV}}}}\nstages: {{{stages}}}"),
    );
    study.pass("run", &[]);
    assert_eq!(
        study.sql("SELECT flat_channels, noisy_channels, clipped_channels FROM recordings"),
        "[F3],[C4],[P3]"
    );
    assert_eq!(study.sql("SELECT count(*) FROM power WHERE abs(power_alpha - 200) < 3"), "13");
    assert_eq!(study.sql("SELECT code FROM problems WHERE message LIKE '%O2'"), "missing_samples");
}

#[test]
fn the_reference_of_a_net_is_no_bad_channel_and_gives_no_nan() {
    let study = Study::empty();
    let row = |at: usize| {
        (1..33).map(|channel| format!("{} ", at * channel * 7 % 101)).collect::<String>() + "0\n"
    };
    study.write("eeg/a.txt", (0..500).map(row).collect::<String>());
    let stages = "windows: {kind: windows, length: 2s}, f: {kind: features, input: windows, compute: [differential_entropy, correlation]}";
    study.write(
        "p.yaml",
        format!("lake: lake\nsources: {{eeg: {{root: eeg, match: '(?<subject>a)', rate: 250, unit: uV}}}}\nstages: {{{stages}}}"),
    );
    study.pass("run", &[]);
    assert_eq!(
        study.sql(
            "SELECT code, missing, de_alpha FROM problems, recordings, f WHERE channel = 'E33'"
        ),
        "reference_channel,0.0,"
    );
    assert_eq!(
        study.sql("SELECT count(*) FROM (SELECT unnest(pearson) AS r FROM f) WHERE isnan(r)"),
        "0"
    );
}

#[test]
fn a_header_that_claims_terabytes_is_refused_within_a_gibibyte() {
    let study = samples("");
    let patch = |name: &str, at: usize, new: &[u8]| {
        let mut bytes = study.read(name);
        bytes[at..at + new.len()].copy_from_slice(new);
        study.write(name, bytes);
    };
    let place = |name: &str, old: &[u8]| {
        study.read(name).windows(old.len()).position(|bytes| bytes == old).unwrap()
    };
    patch("data/plain.edf", 236, b"99999999");
    patch("data/plain.edf", 256 + 4 * 216, b"99999999");
    study.edit("data/header.vhdr", "NumberOfChannels=3", "NumberOfChannels=3000000000000");
    patch("data/big_endian.mat", 160, &[0x7f; 8]);
    patch(
        "data/hdf5.set",
        place("data/hdf5.set", &[500_u64, 3].map(u64::to_le_bytes).concat()),
        &(1_u64 << 40).to_le_bytes(),
    );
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
        let (mut command, limit) = (
            study.command(&["inspect", &format!("data/{name}"), "--threads", "2"]),
            libc::rlimit { rlim_cur: 1 << 30, rlim_max: 1 << 30 },
        );
        // SAFETY: `setrlimit` is safe between fork and exec, and reads only `limit`.
        unsafe {
            command.pre_exec(move || {
                if libc::setrlimit(libc::RLIMIT_DATA, &limit) == 0 {
                    Ok(())
                } else {
                    Err(std::io::Error::last_os_error())
                }
            })
        };
        let output = finish(command.spawn().unwrap());
        assert!(output.code == Some(1) && output.err.contains(name), "{name}: {}", output.err);
    }
    study.write("deep.yaml", format!("name: {}{}", "[".repeat(200), "]".repeat(200)));
    study.fails(&["plan", "deep.yaml"], 2, "deep.yaml");
}

#[test]
fn ids_without_a_recording_are_listed_until_someone_is_forgotten() {
    let study = Study::new(8);
    study
        .write("participants.tsv", study.text("participants.tsv") + "sub-900\tcontrol\t30\tF\tA\n");
    study.write("p.yaml", BASELINE.split("stages:").next().unwrap());
    let message = || {
        (
            study.pass("run", &[]),
            study.sql("SELECT message FROM problems WHERE code = 'no_recording'"),
        )
            .1
    };
    assert_eq!(message(), "1 ids in the sheet have no usable recording: sub-900");
    study.ok(&["forget", "sub-002", "--lake", "lake"]);
    assert_eq!(message(), "2 ids in the sheet have no usable recording");
}

#[test]
fn labels_in_a_code_page_are_found_by_the_pipelines_words_and_a_guess_is_reported() {
    const LABELS: &str = "SELECT subject, label FROM subjects ORDER BY 1";
    const GUESSES: &str = "SELECT path FROM problems WHERE code = 'guessed_encoding'";
    let study = Study::new(6);
    study.pass("run", &["--until", "windows"]);
    let (expected, sheet) = (study.sql(LABELS), study.text("participants.tsv"));
    study.write(
        "participants.tsv",
        encoding_rs::GBK.encode(&sheet.replace("depressed", "是").replace("control", "否")).0,
    );
    study.pass("run", &["--until", "windows"]);
    assert_eq!(study.sql(GUESSES), "participants.tsv");
    study.edit("p.yaml", "positive: depressed, negative: control", "positive: 是, negative: 否");
    study.pass("run", &["--until", "windows"]);
    assert_eq!((study.sql(LABELS), study.sql(GUESSES)), (expected, String::new()));
}

#[test]
fn init_writes_a_pipeline_that_runs_or_says_what_it_lacks() {
    let study = Study::empty();
    study.ok(&["simulate", "it's ${here}", "--subjects", "8", "--minutes", "0.2"]);
    let said = study.ok(&["init", "it's ${here}", "--output", "p.yaml"]);
    assert!(
        said.contains("8 eye recordings of 8 subjects")
            && said.contains("3 positive and 4 negative")
            && !said.contains("To do"),
        "{said}"
    );
    study.pass("run", &["--lake", "lake"]);
    assert_eq!(
        study.sql("SELECT DISTINCT model FROM metrics ORDER BY 1"),
        "audio_baseline\neeg_baseline\neye_baseline"
    );
    study.fails(&["init", ".", "--output", "p.yaml"], 1, "p.yaml exists");

    let study = samples("");
    study.write("bare/02010001_still.txt", study.read("data/unsigned.txt"));
    let said = study.ok(&["init", "bare"]);
    assert!(
        ["sampling rate", "no unit", "nothing is trained"].iter().all(|words| said.contains(words)),
        "{said}"
    );
    study.edit("pipeline.yaml", "# rate", "rate");
    study.edit("pipeline.yaml", "# unit", "unit");
    assert!(study.ok(&["run", "pipeline.yaml"]).contains("1 ok"));
    study.write("notes/a.txt", "no numbers");
    study.fails(&["init", "notes", "-o", "q.yaml"], 1, "no recordings");
}
