//! Sound and transcripts, their two models, and FTSM's choice of channels.

use crate::study::{BASELINE, Study};

const SOURCES: &str = r"
lake: lake
sources:
  eeg: {root: eeg, match: '(?<subject>sub-\d+)_.*\.edf$'}
  audio: {root: speech, match: '(?<subject>sub-\d+)_.*\.wav$'}
  transcript: {root: speech, match: '(?<subject>sub-\d+)_.*\.(vtt|csv|txt)$'}
labels: {file: participants.tsv, subject: participant_id, column: group, positive: depressed, negative: control}
split: {folds: 2}
arrivals: {settle: 0s, wait: 0s}
stages:
  windows:
    kind: windows
    length: 6s
    eeg: [resample: 100]
    audio: [resample: 8000, loudness: -26]
";
const MODELS: &str = "  images: {kind: densenet, input: windows, weights: random, channels: [Fz], eeg: {fft: 64, hop: 8}}
  fusion: {kind: train, model: spectrogram_fusion, input: images, training: {epochs: 3}}
  interview: {kind: train, model: interview_transformer, input: windows, training: {epochs: 3}}
  scores: {kind: score, models: [fusion, interview]}\n";

fn study(subjects: usize, stages: &str) -> Study {
    let study = Study::new(subjects);
    study.write("p.yaml", format!("{SOURCES}{stages}"));
    study
}

#[test]
fn a_damaged_file_costs_a_problem_and_its_person_is_scored_from_the_rest() {
    let study = study(8, MODELS);
    let sound = study.read("speech/sub-002_speech.wav");
    study.write("speech/sub-001_speech.wav", &sound[..30]);
    study.write("speech/sub-002_speech.wav", [&sound[..44], &vec![0; sound.len() - 44]].concat());
    study.write("speech/sub-003_speech.vtt", "WEBVTT\n");
    study.pass("run", &[]);
    assert_eq!(
        study.sql("SELECT path, code FROM problems WHERE severity = 'error' ORDER BY 1"),
        "sub-001_speech.wav,truncated\nsub-002_speech.wav,no_signal\nsub-003_speech.vtt,empty"
    );
    let flags = "SELECT model, subject, flags LIKE '%no audio data%', flags LIKE '%no transcript data%' FROM subject_predictions";
    assert_eq!(
        study.sql(&format!("{flags} WHERE flags LIKE '%no % data%' ORDER BY 1, 2")),
        "fusion,sub-001,true,false\nfusion,sub-002,true,false\n\
         interview,sub-001,true,false\ninterview,sub-002,true,false\ninterview,sub-003,false,true"
    );
    assert_eq!(study.sql("SELECT count(*) FROM subject_predictions"), "16");
}

#[test]
fn speech_that_arrives_later_pairs_by_person_and_the_explanations_add_up() {
    let study = study(8, MODELS);
    study.pass("run", &[]);
    study.write("eeg/sub-050_eeg.edf", study.stranger(0));
    study.pass("score", &[]);
    let of_eeg = "SELECT avg(probability) FROM predictions JOIN recordings USING (recording_id) WHERE path = 'sub-050_eeg.edf' AND model";
    let scores =
        || ["fusion", "interview"].map(|model| study.number(&format!("{of_eeg} = '{model}'")));
    let alone = scores();
    for name in ["wav", "vtt"] {
        study.write(
            &format!("speech/sub-050_speech.{name}"),
            study.read(&format!("others/speech/sub-001_speech.{name}")),
        );
    }
    assert!(study.pass("score", &[]).contains("images 1"));
    assert!(scores().iter().zip(alone).all(|(paired, alone)| *paired != alone));
    assert_eq!(
        study.sql("SELECT count(*) FROM subject_predictions WHERE flags LIKE '%no % data%'"),
        "0"
    );

    let gap = "SELECT max(abs(probability - 0.5 - total)) FROM subject_predictions JOIN \
               (SELECT subject, sum(value) AS total FROM interview_shapley GROUP BY 1) USING (subject) WHERE model = 'interview'";
    assert!(study.number(gap) < 1e-6);
    assert_eq!(study.sql("SELECT count(*), round(sum(value), 4) FROM interview_attention WHERE subject = 'sub-050'"), "18,1.0");
    assert_eq!(study.pass("score", &[]), "");

    ["eeg/sub-050_eeg.edf", "speech/sub-050_speech.wav", "speech/sub-050_speech.vtt"]
        .into_iter()
        .for_each(|name| study.remove(name));
    study.ok(&["forget", "sub-050", "--lake", "lake"]);
    assert_eq!(study.files_with("lake", "sub-050"), Vec::<std::path::PathBuf>::new());
}

#[test]
fn an_interview_keeps_the_participants_turns_and_chinese_words_reach_the_model() {
    let stages = "  features: {kind: features, input: windows, compute: [speech]}
  words: {kind: train, model: interview_transformer, input: windows, modalities: [transcript], training: {epochs: 40, learning_rate: 0.01, patience: 0}}
  scores: {kind: score, models: [words]}\n";
    let study = study(12, stages);
    for person in 1..=12 {
        let answer = ["我很累", "我很好"][person % 2];
        study.remove(&format!("speech/sub-{person:03}_speech.vtt"));
        let turns = format!(
            "0\t3\tEllie\thello\n3\t6\tParticipant\t{answer}\n6\t8\tEllie\tand\n8\t12\tParticipant\t{person}号\n"
        );
        study.write(
            &format!("speech/sub-{person:03}_turns.csv"),
            format!("start_time\tstop_time\tspeaker\tvalue\n{turns}"),
        );
    }
    study.pass("run", &[]);
    assert_eq!(
        study.sql(
            "SELECT start_s, text FROM windows WHERE subject = 'sub-001' AND text IS NOT NULL"
        ),
        "3.0,我很好 1"
    );
    assert_eq!(
        study.sql("SELECT value FROM metrics WHERE level = 'subject' AND metric = 'auroc'"),
        "1.0"
    );
    let pitch = |sex| {
        study.number(&format!(
            "SELECT avg(pitch_hz) FROM features JOIN subjects USING (subject) WHERE sex = '{sex}'"
        ))
    };
    assert!(pitch('F') > 1.4 * pitch('M'));

    // This tokenizer knows no Chinese, so all people say the same.
    study.write("tokenizer.json", r#"{"pre_tokenizer": {"type": "Whitespace"}, "model": {"type": "WordLevel", "vocab": {"?": 0, "a": 1}, "unk_token": "?"}}"#);
    study.edit("p.yaml", "modalities:", "tokenizer: tokenizer.json, modalities:");
    study.pass("run", &[]);
    assert_eq!(
        study.sql(
            "SELECT count(DISTINCT round(probability, 5)) FROM predictions WHERE role = 'test'"
        ),
        "2"
    );
    study.write("tokenizer.json", "{}");
    study.fails(&["run", "p.yaml"], 1, "tokenizer.json");
}

#[test]
fn the_synchronisation_module_finds_planted_offsets_and_every_ablation_runs() {
    let study = Study::simulated(&["--subjects", "12", "--minutes", "1.5", "--unlabelled", "0"]);
    let cases = [
        "without: synchronisation",
        "without: cross_attention",
        "without: self_attention",
        "modalities: [eeg]",
        "modalities: [audio, transcript]",
    ];
    let mut stages = "    stride: 3s\n    audio_offset: 0s\n  whole: {kind: train, model: interview_transformer, input: windows, training: {epochs: 8, patience: 0}}\n".to_owned();
    for (at, case) in cases.iter().enumerate() {
        stages += &format!(
            "  m{at}: {{kind: train, model: interview_transformer, input: windows, {case}, training: {{epochs: 1, max_batches: 2}}}}\n"
        );
    }
    study.write(
        "p.yaml",
        format!("{SOURCES}{stages}  scores: {{kind: score, models: [whole, m0, m1, m2, m3, m4]}}")
            .replace("6s", "12s"),
    );
    study.pass("run", &[]);
    // One of nine offsets is right.
    assert!(
        study.number("SELECT min(value) FROM training_log WHERE model = 'whole' AND epoch = 8 AND measure = 'validation_synchronisation_accuracy'")
            > 0.4
    );
    assert_eq!(study.sql("SELECT name = '+0.00s' FROM whole_offsets GROUP BY name ORDER BY avg(value) DESC LIMIT 1"), "true");
    assert_eq!(
        study.sql(
            "SELECT count(DISTINCT probability) FROM subject_predictions WHERE subject = 'sub-001'"
        ),
        "6"
    );
    assert_eq!(
        study.sql("SELECT DISTINCT model FROM training_log WHERE measure = 'synchronisation_loss' ORDER BY 1"),
        "m2\nwhole"
    );
}

#[test]
fn a_recogniser_gets_its_arguments_as_text_runs_once_and_has_a_time_limit() {
    let transcribe =
        r#"    transcribe: {command: [sh, hear.sh, "{audio}", "; touch hacked"], timeout: 2s}"#;
    let study = study(3, transcribe);
    study.remove("speech/sub-001_speech.vtt");
    study.write("hear.sh", "sleep 60");
    study.pass("run", &[]);
    assert_eq!(
        study.sql("SELECT path FROM problems WHERE message LIKE '%took longer than 2s%'"),
        "sub-001_speech.wav"
    );
    study.write("hear.sh", "echo called >> calls; head -c 4 \"$1\"; echo \" $2\"");
    for _ in 0..2 {
        study.pass("run", &[]);
        assert_eq!(
            study.sql("SELECT subject, text FROM windows_transcripts"),
            "sub-001,RIFF ; touch hacked"
        );
    }
    assert_eq!((study.text("calls").as_str(), study.path("hacked").exists()), ("called\n", false));
    assert_eq!(study.sql("SELECT count(*) FROM windows WHERE text LIKE '%hacked'"), "1");
    assert_eq!(study.sql("SELECT count(*) FROM problems WHERE severity = 'error'"), "0");
}

#[test]
fn densenet_says_how_to_get_weights_and_names_a_wrong_file() {
    let study = study(2, "  images: {kind: densenet, input: windows}\n");
    study.fails(&["run", "p.yaml"], 2, "torchvision.models.densenet121");
    study.edit("p.yaml", "input: windows}", "input: windows, weights: participants.tsv}");
    study.fails(
        &["run", "p.yaml"],
        1,
        "participants.tsv: it is neither PyTorch's format nor safetensors",
    );
}

#[test]
fn channels_are_ranked_without_test_people_and_every_eeg_model_reads_only_the_best() {
    let study = Study::new(12);
    let mut stages = "  ranking: {kind: ftsm, input: windows, band: 100ms}
  graph: {kind: features, input: windows, compute: [differential_entropy, mutual_information, correlation]}
  top: {kind: train, model: logistic, input: features, channels: {from: ranking, top: 2}}\n"
        .to_owned();
    for (model, input) in [
        ("e2mo", "windows"),
        ("eegnet", "windows"),
        ("elpg_dtfs", "graph"),
        ("interview_transformer", "windows"),
    ] {
        stages += &format!(
            "  {model}: {{kind: train, model: {model}, input: {input}, channels: {{from: ranking, top: 2}}, training: {{epochs: 1}}}}\n"
        );
    }
    study.write(
        "p.yaml",
        format!("{BASELINE}{stages}  more: {{kind: score, models: [top, e2mo, eegnet, elpg_dtfs, interview_transformer]}}"),
    );
    study.pass("run", &["--set", "folds=2"]);
    let subject = study.sql("SELECT min(subject) FROM splits WHERE fold = 0 AND role = 'test'");
    let ranking = || study.sql("SELECT * FROM ranking_ranking WHERE fold = 0 ORDER BY rank");
    let scores = || {
        study.sql(&format!("SELECT model, probability FROM subject_predictions WHERE subject = '{subject}' ORDER BY 1"))
    };
    let (ranked, before) = (ranking(), scores());
    assert_eq!(ranked.lines().count(), 5);

    // The worst channel of a test person swaps its name with one that is not picked.
    let (name, worst) = (
        format!("eeg/{subject}_eeg.edf"),
        study.sql("SELECT channel FROM ranking_ranking WHERE fold = 0 AND rank = 5"),
    );
    let mut bytes = study.read(&name);
    let place = |label: &str| {
        (256..)
            .step_by(16)
            .find(|&at| String::from_utf8_lossy(&bytes[at..at + 16]).contains(label))
            .unwrap()
    };
    let [a, b] = [place(&worst), place("O2")];
    (0..16).for_each(|at| bytes.swap(a + at, b + at));
    study.write(&name, bytes);
    study.pass("run", &["--set", "folds=2"]);
    let after = scores();
    let changed: Vec<&str> = before
        .lines()
        .zip(after.lines())
        .filter(|(a, b)| a != b)
        .map(|(a, _)| a.split(',').next().unwrap())
        .collect();
    assert_eq!((ranking(), changed), (ranked, vec!["baseline"]));
}

#[test]
fn quiet_stereo_of_any_width_becomes_mono_at_the_asked_rate_and_level() {
    let study = Study::empty();
    for (bits, frames) in [(8, 22_050), (16, 22_050), (24, 22_050), (32, 22_050), (16, 0)] {
        let width = bits as usize / 8;
        // A tone of three steps of 8 bits, or 60 dB below full scale; the right channel is silent.
        let sample = |at: usize| {
            ((at / 2) as f64 * (160.0 + bits as f64) / 11_025.0 * std::f64::consts::TAU).sin()
                * f64::from(1 - at as u8 % 2)
                * if bits == 8 { 5e7 } else { 2e6 }
        };
        let data = (0..2 * frames).flat_map(|at| {
            (sample(at) as i32 ^ if bits == 8 { i32::MIN } else { 0 })
                .to_le_bytes()
                .into_iter()
                .skip(4 - width)
        });
        let fields = [16, 1 | 2 << 16, 11_025, 11_025 * bits / 4, (bits / 4) | bits << 16]
            .map(u32::to_le_bytes)
            .concat();
        let head = [
            &b"RIFF\xff\xff\xff\xffWAVEfmt "[..],
            &fields,
            b"data",
            &((2 * frames * width) as u32).to_le_bytes(),
        ]
        .concat();
        study.write(
            &format!("a/{bits}-{frames}.wav"),
            head.into_iter().chain(data).collect::<Vec<_>>(),
        );
    }
    let stages = "w: {kind: windows, length: 2s, audio: [resample: 8000, loudness: -20]}, f: {kind: features, input: w, compute: speech}";
    study.write(
        "p.yaml",
        format!("lake: lake\nsources: {{audio: {{root: a, match: '(?<subject>.*).wav'}}}}\nstages: {{{stages}}}"),
    );
    study.pass("run", &[]);
    let found = "SELECT round(pitch_hz), round(loudness_db), cardinality(audio) FROM w JOIN f USING (subject) ORDER BY 1";
    assert_eq!(
        study.sql(found),
        [168, 176, 184, 192].map(|hz| format!("{hz}.0,-20.0,16000")).join("\n")
    );
    assert_eq!(study.sql("SELECT path, code FROM problems"), "16-0.wav,empty");
}
