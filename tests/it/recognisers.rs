//! What a recogniser hears, and sound that does not fill its windows.

use crate::study::Study;

const PIPELINE: &str = r"
lake: lake
sources:
  audio: {root: speech, match: '(?<subject>sub-\d+)_.*\.wav$'}
stages:
  windows:
    kind: windows
    length: 4s
    transcribe: {command: [sh, hear.sh, '{audio}'], timeout: 2s}
";

#[test]
fn the_interviewer_that_a_recogniser_names_is_cut_from_the_sound() {
    const SAID: &str = "SELECT start_s, text FROM windows ORDER BY 1";
    let study = Study::new(1);
    study.write("p.yaml", PIPELINE);
    study.write(
        "hear.sh",
        "echo '0.0 5.0 Interviewer: and then'; echo '5.0 9.0 Participant: I slept'",
    );
    study.pass("run", &[]);
    assert_eq!(study.sql(SAID), "5.0,I slept");
    assert_eq!(study.sql("SELECT code FROM problems"), "other_speakers");

    study.edit("p.yaml", "timeout", "speaker: Interviewer, timeout");
    study.pass("run", &[]);
    assert_eq!(study.sql(SAID), "0.0,and then");
}

#[test]
fn a_resident_recogniser_starts_once_and_again_after_it_has_failed() {
    // The second file is refused, the third ends the program, and the fourth hangs it.
    let script = r#"echo started >> starts
while read -r path; do
  echo . >> calls; call=$(wc -l < calls)
  echo 'a remark'; echo '{"audio": "another", "words": [{"word": "wrong", "start": 0, "end": 1}]}'
  case $call in
    2) echo "{\"audio\": \"$path\", \"error\": \"too noisy\"}";;
    3) echo 'out of memory' >&2; exit 3;;
    4) sleep 60;;
    *) echo "{\"audio\": \"$path\", \"words\": [{\"word\": \"$(head -c 4 "$path")\", \"start\": 5, \"end\": 6}]}";;
  esac
done"#;
    let study = Study::new(5);
    study.write("p.yaml", PIPELINE.replace(", '{audio}']", "], resident: true"));
    study.write("hear.sh", script);
    study.pass("run", &[]);
    let failures = "SELECT message FROM problems WHERE severity = 'error' ORDER BY 1";
    let expected = "the recogniser ended with exit status: 3: out of memory\n\
                    the recogniser says: too noisy\n\
                    the recogniser took longer than 2s";
    assert_eq!(study.sql(failures), expected);
    assert_eq!(study.text("starts").lines().count(), 3);

    study.pass("run", &[]);
    assert_eq!(study.text("starts").lines().count(), 4);
    let heard = "SELECT start_s, text, count(*) FROM windows WHERE text <> '' GROUP BY 1, 2";
    assert_eq!(study.sql(heard), "4.0,RIFF,5");
    assert_eq!(study.sql("SELECT code, count(*) FROM problems GROUP BY 1"), "one_speaker,5");
}

#[test]
fn sound_that_does_not_fill_the_windows_of_its_eeg_is_a_problem() {
    const SHORT: &str = "SELECT path, stage FROM problems WHERE code = 'short_sound' ORDER BY 1";
    let pipeline = r"
lake: lake
sources:
  eeg: {root: eeg, match: '(?<subject>sub-\d+)_.*\.edf$'}
  audio: {root: speech, match: '(?<subject>sub-\d+)_.*\.wav$'}
stages: {windows: {kind: windows, length: 4s, audio_offset: 0s}}
";
    let study = Study::new(2);
    study.write("p.yaml", pipeline);
    study.edit_bytes("speech/sub-002_speech.wav", |bytes| bytes.truncate(100_044));
    study.pass("run", &[]);
    assert_eq!(study.sql(SHORT), "sub-002_speech.wav,windows");

    study.edit("p.yaml", "offset: 0s", "offset: -1s");
    study.pass("run", &[]);
    assert_eq!(study.sql(SHORT), "sub-001_speech.wav,windows\nsub-002_speech.wav,windows");
}
