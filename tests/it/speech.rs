//! Sound and transcripts, and their two models.

use std::f64::consts::TAU;

use crate::compare::{assert_all_within, assert_within, distinct, smallest};
use crate::study::{AUROC, Study, assert_contains};

/// Ends within the stage `windows`, so that a test can add keys to it.
const SOURCES: &str = r"
lake: lake
sources:
  eeg: {root: eeg, match: '(?<subject>sub-\d+)_.*\.edf$'}
  audio: {root: speech, match: '(?<subject>sub-\d+)_.*\.wav$'}
  transcript: {root: speech, match: '(?<subject>sub-\d+)_.*\.(vtt|csv|txt)$'}
labels: {file: participants.tsv, subject: participant_id, column: group,
         positive: depressed, negative: control}
split: {folds: 2}
arrivals: {settle: 0s, wait: 0s}
stages:
  windows:
    kind: windows
    length: 6s
    eeg: [resample: 100]
    audio: [resample: 8000, loudness: -26]
";

const MODELS: &str = "
  images: {kind: densenet, input: windows, weights: random, channels: [Fz], eeg: {fft: 64, hop: 8}}
  fusion: {kind: train, model: spectrogram_fusion, input: images, training: {epochs: 3}}
  interview: {kind: train, model: interview_transformer, input: windows, training: {epochs: 3}}
  scores: {kind: score, models: [fusion, interview]}
";

const WAV_HEADER_BYTES: usize = 44;

fn study(subjects: usize, stages: &str) -> Study {
    let study = Study::new(subjects);
    study.write("p.yaml", format!("{SOURCES}{stages}"));
    study
}

#[test]
fn a_damaged_file_costs_a_problem_and_its_person_is_scored_from_the_rest() {
    let study = study(8, MODELS);
    study.edit_bytes("speech/sub-001_speech.wav", |bytes| bytes.truncate(30));
    study.edit_bytes("speech/sub-002_speech.wav", |bytes| bytes[WAV_HEADER_BYTES..].fill(0));
    study.write("speech/sub-003_speech.vtt", "WEBVTT\n");
    study.pass("run", &[]);

    let errors = "SELECT path, code FROM problems WHERE severity = 'error' ORDER BY 1";
    let expected = "sub-001_speech.wav,truncated\n\
                    sub-002_speech.wav,no_signal\n\
                    sub-003_speech.vtt,empty";
    assert_eq!(study.sql(errors), expected);

    let flags = "SELECT model, subject, flags LIKE '%no audio data%', \
                 flags LIKE '%no transcript data%' \
                 FROM subject_predictions WHERE flags LIKE '%no % data%' ORDER BY 1, 2";
    let expected = "fusion,sub-001,true,false\n\
                    fusion,sub-002,true,false\n\
                    interview,sub-001,true,false\n\
                    interview,sub-002,true,false\n\
                    interview,sub-003,false,true";
    assert_eq!(study.sql(flags), expected);
    assert_eq!(study.numbers("SELECT probability FROM subject_predictions").len(), 16);
}

#[test]
fn speech_that_arrives_later_pairs_by_person_and_the_explanations_add_up() {
    const BY_MODEL: &str = "SELECT avg(probability) \
                            FROM predictions JOIN recordings USING (recording_id) \
                            WHERE path = 'sub-050_eeg.edf' GROUP BY model ORDER BY model";
    let study = study(8, MODELS);
    study.pass("run", &[]);
    study.write("eeg/sub-050_eeg.edf", study.stranger(0));
    study.pass("score", &[]);
    let alone = study.numbers(BY_MODEL);

    study.write("speech/sub-050_speech.wav", study.read("others/speech/sub-001_speech.wav"));
    study.write("speech/sub-050_speech.vtt", study.read("others/speech/sub-001_speech.vtt"));
    assert_contains(&study.pass("score", &[]), "images 1");
    let paired = study.numbers(BY_MODEL);
    assert_ne!(paired[0], alone[0], "fusion");
    assert_ne!(paired[1], alone[1], "interview");
    let lacking = "SELECT count(*) FROM subject_predictions WHERE flags LIKE '%no % data%'";
    assert_eq!(study.sql(lacking), "0");

    let unexplained = "SELECT probability - 0.5 - total FROM subject_predictions JOIN \
                       (SELECT subject, sum(value) AS total FROM interview_shapley GROUP BY 1) \
                       USING (subject) WHERE model = 'interview'";
    assert_all_within(&study.numbers(unexplained), 0.0, 1e-6);
    let weights = study.numbers("SELECT value FROM interview_attention WHERE subject = 'sub-050'");
    assert_eq!(weights.len(), 18);
    assert_within(weights.iter().sum(), 1.0, 5e-5);
    assert_eq!(study.pass("score", &[]), "");

    for name in ["eeg/sub-050_eeg.edf", "speech/sub-050_speech.wav", "speech/sub-050_speech.vtt"] {
        study.remove(name);
    }
    study.ok(&["forget", "sub-050", "--lake", "lake"]);
    let traces = study.files_with("lake", "sub-050");
    assert!(traces.is_empty(), "{traces:?}");
}

#[test]
fn an_interview_keeps_the_participants_turns_and_chinese_words_reach_the_model() {
    let stages = "
  features: {kind: features, input: windows, compute: [speech]}
  words: {kind: train, model: interview_transformer, input: windows, modalities: [transcript],
          training: {epochs: 40, learning_rate: 0.01, patience: 0}}
  scores: {kind: score, models: [words]}
";
    let study = study(12, stages);
    for person in 1..=12 {
        // "I am tired" for the depressed, and "I am well" for the others.
        let answer = ["我很累", "我很好"][person % 2];
        let turns = format!(
            "start_time\tstop_time\tspeaker\tvalue\n\
             0\t3\tEllie\thello\n\
             3\t6\tParticipant\t{answer}\n\
             6\t8\tEllie\tand\n\
             8\t12\tParticipant\t{person}号\n"
        );
        study.remove(&format!("speech/sub-{person:03}_speech.vtt"));
        study.write(&format!("speech/sub-{person:03}_turns.csv"), turns);
    }
    study.pass("run", &[]);

    let said = "SELECT start_s, text FROM windows WHERE subject = 'sub-001' AND text IS NOT NULL";
    assert_eq!(study.sql(said), "3.0,我很好 1");
    assert_eq!(study.number(AUROC), 1.0);

    let pitch_hz = |sex: char| {
        study.number(&format!(
            "SELECT avg(pitch_hz) FROM features JOIN subjects USING (subject) WHERE sex = '{sex}'"
        ))
    };
    assert!(pitch_hz('F') > 1.4 * pitch_hz('M'));

    // This tokenizer knows no Chinese, so all people say the same: one score for each fold.
    let tokenizer = r#"{
        "pre_tokenizer": {"type": "Whitespace"},
        "model": {"type": "WordLevel", "vocab": {"?": 0, "a": 1}, "unk_token": "?"}
    }"#;
    study.write("tokenizer.json", tokenizer);
    study.edit("p.yaml", "modalities:", "tokenizer: tokenizer.json, modalities:");
    study.pass("run", &[]);
    let scores = study.numbers("SELECT round(probability, 5) FROM predictions WHERE role = 'test'");
    assert_eq!(distinct(&scores), 2);

    study.write("tokenizer.json", "{}");
    study.fails(&["run", "p.yaml"], 1, "tokenizer.json");
}

#[test]
fn the_synchronisation_module_finds_planted_offsets_and_every_ablation_runs() {
    let study = Study::simulated(&["--subjects", "12", "--minutes", "1.5", "--unlabelled", "0"]);
    let stages = "
    stride: 3s
    audio_offset: 0s
  whole: &whole {kind: train, model: interview_transformer, input: windows,
                 training: {epochs: 8, patience: 0}}
  m0: {<<: *whole, without: synchronisation, training: &brief {epochs: 1, max_batches: 2}}
  m1: {<<: *whole, without: cross_attention, training: *brief}
  m2: {<<: *whole, without: self_attention, training: *brief}
  m3: {<<: *whole, modalities: [eeg], training: *brief}
  m4: {<<: *whole, modalities: [audio, transcript], training: *brief}
  scores: {kind: score, models: [whole, m0, m1, m2, m3, m4]}
";
    study.write("p.yaml", format!("{SOURCES}{stages}"));
    study.edit("p.yaml", "length: 6s", "length: 12s");
    study.pass("run", &[]);

    // One of nine offsets is right.
    let accuracy = "SELECT value FROM training_log WHERE model = 'whole' AND epoch = 8 \
                    AND measure = 'validation_synchronisation_accuracy'";
    assert!(smallest(&study.numbers(accuracy)) > 0.4);
    let best =
        "SELECT name = '+0.00s', avg(value) FROM whole_offsets GROUP BY name ORDER BY 2 DESC";
    assert!(study.sql(best).starts_with("true,"));

    let scores = "SELECT probability FROM subject_predictions WHERE subject = 'sub-001'";
    assert_eq!(distinct(&study.numbers(scores)), 6);
    let synchronised = "SELECT DISTINCT model FROM training_log \
                        WHERE measure = 'synchronisation_loss' ORDER BY 1";
    assert_eq!(study.sql(synchronised), "m2\nwhole");
}

#[test]
fn a_recogniser_gets_its_arguments_as_text_runs_once_and_has_a_time_limit() {
    let transcribe =
        r#"    transcribe: {command: [sh, hear.sh, "{audio}", "; touch hacked"], timeout: 2s}"#;
    let study = study(3, transcribe);
    study.remove("speech/sub-001_speech.vtt");

    study.write("hear.sh", "sleep 60");
    study.pass("run", &[]);
    let late = "SELECT path FROM problems WHERE message LIKE '%took longer than 2s%'";
    assert_eq!(study.sql(late), "sub-001_speech.wav");

    study.write("hear.sh", r#"echo called >> calls; head -c 4 "$1"; echo " $2""#);
    for _ in 0..2 {
        study.pass("run", &[]);
        let heard = study.sql("SELECT subject, text FROM windows_transcripts");
        assert_eq!(heard, "sub-001,RIFF ; touch hacked");
    }
    assert_eq!(study.text("calls"), "called\n");
    assert!(!study.path("hacked").exists());
    assert_eq!(study.sql("SELECT count(*) FROM windows WHERE text LIKE '%hacked'"), "1");
    assert_eq!(study.sql("SELECT count(*) FROM problems WHERE severity = 'error'"), "0");
}

#[test]
fn densenet_says_how_to_get_weights_and_names_a_wrong_file() {
    let study = study(2, "  images: {kind: densenet, input: windows}\n");
    study.fails(&["run", "p.yaml"], 2, "`timm/densenet121.tv_in1k` downloads them");

    study.edit("p.yaml", "input: windows}", "input: windows, weights: participants.tsv}");
    let says = "participants.tsv: it is neither PyTorch's format nor safetensors";
    study.fails(&["run", "p.yaml"], 1, says);
}

/// A WAV file with a quiet tone of 160 Hz plus `bits` on the left, and silence on the right.
fn quiet_stereo(bits: u32, frames: u32) -> Vec<u8> {
    const RATE_HZ: u32 = 11_025;
    let sample_bytes = bits / 8;
    let frame_bytes = 2 * sample_bytes;

    let mut wav = b"RIFF\xff\xff\xff\xffWAVEfmt ".to_vec();
    // The chunk's size, PCM and two channels, the rate, bytes per second, and the two widths.
    for field in [16, 1 | 2 << 16, RATE_HZ, RATE_HZ * frame_bytes, frame_bytes | bits << 16] {
        wav.extend(field.to_le_bytes());
    }
    wav.extend(b"data");
    wav.extend((frames * frame_bytes).to_le_bytes());

    // Three steps of 8 bits, or 60 dB below full scale. Samples of 8 bits have no sign.
    let amplitude = if bits == 8 { 5e7 } else { 2e6 };
    let sign_bit = if bits == 8 { i32::MIN } else { 0 };
    for frame in 0..frames {
        let turns = f64::from(frame) * f64::from(160 + bits) / f64::from(RATE_HZ);
        let left = ((turns * TAU).sin() * amplitude) as i32;
        for sample in [left, 0] {
            wav.extend(&(sample ^ sign_bit).to_le_bytes()[4 - sample_bytes as usize..]);
        }
    }
    wav
}

#[test]
fn quiet_stereo_of_any_width_becomes_mono_at_the_asked_rate_and_level() {
    let pipeline = "
lake: lake
sources: {audio: {root: a, match: '(?<subject>.*).wav'}}
stages:
  w: {kind: windows, length: 2s, audio: [resample: 8000, loudness: -20]}
  f: {kind: features, input: w, compute: speech}
";
    let study = Study::empty();
    for (bits, frames) in [(8, 22_050), (16, 22_050), (24, 22_050), (32, 22_050), (16, 0)] {
        study.write(&format!("a/{bits}-{frames}.wav"), quiet_stereo(bits, frames));
    }
    study.write("p.yaml", pipeline);
    study.pass("run", &[]);

    let found = "SELECT round(pitch_hz), round(loudness_db), cardinality(audio) \
                 FROM w JOIN f USING (subject) ORDER BY 1";
    let expected = [168, 176, 184, 192].map(|pitch_hz| format!("{pitch_hz}.0,-20.0,16000"));
    assert_eq!(study.sql(found), expected.join("\n"));
    assert_eq!(study.sql("SELECT path, code FROM problems"), "16-0.wav,empty");
}
