//! Transcripts of every kind, with and without speakers and times.

use super::*;

fn open(content: &str, speaker: Option<&str>) -> Result<Recording> {
    let hints = Hints { speaker: speaker.map(str::to_owned), ..Hints::default() };
    read(Arc::new(bytes::Bytes::from(content.to_owned())), &hints)
}

fn codes(content: &str, speaker: Option<&str>) -> Vec<String> {
    open(content, speaker).unwrap().findings.into_iter().map(|finding| finding.code).collect()
}

fn turns(content: &str, speaker: Option<&str>) -> Result<String> {
    let events = open(content, speaker)?.events;
    Ok(events
        .iter()
        .map(|event| format!("{} {} {}", event.onset_s, event.duration_s, event.description))
        .collect::<Vec<_>>()
        .join("|"))
}

#[test]
fn every_kind_gives_the_same_turns() {
    for content in [
        "start_time\tstop_time\tspeaker\tvalue\r\n0\t1\tEllie\thow are you\r\n\r\n\
         1.5\t3\tParticipant\tnot  well, & tired\r\n61\t62.25\tparticipant\t我很累\r\n",
        "Start_Time;End_Time;Text;Confidence\n1,5;3;not well, & tired;0,9\n61;62,25;我很累;1\n",
        "1\n00:00:01,500 --> 00:00:03,000\n<i>not well,</i>\n& tired\n\
         2\n00:01:01,000 --> 00:01:02,250\n我很累\n",
        "WEBVTT\n\nNOTE a remark\n\n00:00.000 --> 00:01.000\n<v Doctor>how are you\n\n\
         second\n00:01.500 --> 00:03.000 align:start\n\
         <v Participant>not well, &amp; tired</v>\n\n\
         01:01.000 --> 01:02.250\n<v.loud Participant>我很累",
        r#"{"text": "", "segments": [
            {"id": 0, "start": 1.5, "end": 3, "text": " not well, & tired"},
            {"start": 61, "end": 62.25, "text": "我很累"}]}"#,
    ] {
        assert_eq!(
            turns(content, None).unwrap(),
            "1.5 1.5 not well, & tired|61 1.25 我很累",
            "{content}"
        );
    }
    assert_eq!(turns("not well,\nand 很累\n", None).unwrap(), "0 2 not well, and 很累");
}

#[test]
fn speakers_are_not_guessed_between_and_no_words_are_a_problem() {
    let two = "start_time,stop_time,speaker,value\n0,1,Ann,hello\n1,2,Bo,hi\n";
    let refusal = turns(two, None).unwrap_err().to_string();
    assert!(refusal.contains("`speaker`") && !refusal.to_lowercase().contains("ann"));
    assert_eq!(turns(two, Some("bo")).unwrap(), "1 1 hi");
    for (content, says) in [
        (" \n...\n", "no words"),
        ("WEBVTT\n", "no words"),
        ("1\n00:05,0 --> 00:01,0\nback", "lasts from"),
        ("{\"text\": 1}", "Whisper"),
    ] {
        assert!(turns(content, None).unwrap_err().to_string().contains(says), "{content}");
    }
}

const INTERVIEW: [(f64, f64, &str, &str); 4] = [
    (1.0, 3.0, "Interviewer", "how have you been sleeping"),
    (4.0, 7.5, "Participant", "badly since the winter"),
    (9.0, 11.0, "Interviewer", "and your appetite"),
    (12.0, 15.0, "Participant", "about the same"),
];
const ANSWERS: &str = "4 3.5 badly since the winter|12 3 about the same";

/// The interview with each turn written as `layout` says.
fn written(layout: &str) -> String {
    let mut content = String::new();
    for (start, end, who, said) in INTERVIEW {
        let mut turn = layout.replace("{who}", who).replace("{said}", said);
        for (name, time) in [("start", start), ("end", end), ("length", end - start)] {
            turn = turn
                .replace(&format!("{{{name}}}"), &format!("{time:.3}"))
                .replace(&format!("{{{name} ms}}"), &format!("{}", 1e3 * time))
                .replace(&format!("{{{name} clock}}"), &format!("00:{time:06.3}"));
        }
        content += &turn;
    }
    content
}

#[test]
fn only_the_answers_are_kept_wherever_speakers_and_times_stand() {
    let cue = |text: &str| format!("1\n00:{{start clock}} --> 00:{{end clock}}\n{text}\n\n");
    for (head, layout) in [
        ("", cue("[{who}]: {said}").as_str()),
        ("", &cue("[{who}] {said}")),
        ("", &cue("- {who}:\n{said}")),
        ("WEBVTT\n\n", &cue("{who}: {said}")),
        ("", "[{start clock} --> {end clock}]  {who}: {said}\n"),
        ("", "{start clock} --> {end clock} {who}: {said}\n"),
        ("", "[{start}s -> {end}s] {who}：{said}\n"),
        ("", "{start}\t{end}\t{who}\t{said}\n"),
        ("", "0:{start clock},0:{end clock}\n>> {who}: {said}\n\n"),
        ("start\tend\ttext\n", "{start ms}\t{end ms}\t{who}: {said}\n"),
        ("Role;Onset (ms);Duration (ms);Utterance\n", "{who};{start ms};{length ms};{said}\n"),
        ("speaker,startTime,endTime,text\n", "{who},{start clock},{end clock},{said}\n"),
        ("start_time,stop_time,speaker,value\ns,s,,\n", "{start},{end},{who},{said}\n"),
        ("start,end,speaker,text\n[ms],[ms],-,-\n", "{start ms},{end ms},{who},{said}\n"),
    ] {
        let content = head.to_owned() + &written(layout);
        assert_eq!(turns(&content, Some("Participant")).unwrap(), ANSWERS, "{content}");
        assert_eq!(codes(&content, None), [OTHER_SPEAKERS], "{content}");
    }
}

#[test]
fn a_turn_with_one_stamp_lasts_until_the_next() {
    for layout in [
        "[{start clock}] {who}: {said}\n",
        "00:{start clock} {who}: {said}\n",
        "{who} ({start clock}): {said}\n",
        "{who}  {start clock}\n{said}\n\n",
    ] {
        let recording = open(&written(layout), None).unwrap();
        let [first, last] = &recording.events[..] else { panic!("{layout}") };
        assert_eq!((first.onset_s, first.duration_s, last.onset_s), (4.0, 5.0, 12.0), "{layout}");
        assert_eq!(first.description, "badly since the winter");
    }
}

#[test]
fn a_typed_interview_keeps_the_answers_and_cuts_no_sound() {
    let answers = "0 2.8 badly since the winter about the same";
    for (head, layout) in [
        ("", "{who}: {said}\n"),
        ("Interview 4\n\n", "**{who}:** {said} #00:01:02-3#\n\n"),
        ("", "{who}\n{said}\n"),
        ("speaker,text\n", "{who},{said}\n"),
    ] {
        let content = head.to_owned() + &written(layout);
        assert_eq!(turns(&content, None).unwrap(), answers, "{content}");
        assert_eq!(codes(&content, None), ["untimed_speakers"]);
        assert_eq!(open(&content, None).unwrap().format, UNTIMED);
    }

    let initials =
        written("{who}: {said}\n").replace("Interviewer", "I").replace("Participant", "P");
    assert!(turns(&initials, None).unwrap_err().to_string().contains("`speaker`"));
    assert_eq!(turns(&initials, Some("P")).unwrap(), answers);
    assert!(turns("Interviewer: how are you\n", None).is_err());

    let goes_on = "Interviewer: and\nParticipant: well\nOne thing: nights\n[sighs] yes\n";
    assert_eq!(turns(goes_on, None).unwrap(), "0 2 well One thing: nights yes");
}

#[test]
fn two_speakers_in_one_cue_are_told_apart() {
    let cue = "WEBVTT\n\n00:00.000 --> 00:04.000\n";
    let named = format!("{cue}Doctor: and then\nParticipant: I slept\n");
    assert_eq!(turns(&named, None).unwrap(), "2 2 I slept");
    let voices = format!("{cue}<v Participant>I slept</v> <v Doctor>and then</v>\n");
    assert_eq!(turns(&voices, None).unwrap(), "0 4 I slept");
}

#[test]
fn a_colon_or_a_time_of_day_in_speech_is_speech() {
    for content in [
        "I slept badly.\nOne thing: the nights are long.\nI wake at 4:30 and stay up.\n",
        "4:30 is when I wake.\n5:15 is when I get up.\nPatient people sleep.\nDoctor.\n",
    ] {
        let recording = open(content, None).unwrap();
        assert_eq!(recording.events[0].description, content.trim().replace('\n', " "));
        assert!(recording.findings.is_empty());
    }
}

#[test]
fn whispers_table_and_its_console_give_the_turns() {
    for content in [
        "start\tend\ttext\n4000\t7500\tbadly since the winter\n12000\t15000\tabout the same\n",
        "[00:04.000 --> 00:07.500]  badly since the winter\n\
         [00:12.000 --> 00:15.000]  about the same\n",
    ] {
        assert_eq!(turns(content, None).unwrap(), ANSWERS);
    }
}

#[test]
fn a_textgrid_gives_one_speakers_intervals() {
    let tier = |name: &str, who: &str| {
        let mut tier = format!(
            "item [1]:\nclass = \"IntervalTier\"\nname = \"{name}\"\nxmin = 0\nxmax = 15\n\
             intervals: size = 4\n"
        );
        for (start, end, speaker, said) in INTERVIEW {
            let said = if speaker == who { said } else { "" };
            tier +=
                &format!("intervals [1]:\n xmin = {start}\n xmax = {end}\n text = \"{said}\"\n");
        }
        tier
    };

    for tiers in [
        vec![tier("Participant", "Participant")],
        vec![tier("Interviewer", "Interviewer"), tier("Participant - words", "Participant")],
        vec![tier("phones", "Interviewer"), tier("words", "Participant")],
    ] {
        let content = format!(
            "File type = \"ooTextFile\"\nObject class = \"TextGrid\"\n\nxmin = 0\nxmax = 15\n\
             tiers? <exists>\nsize = {}\nitem []:\n{}",
            tiers.len(),
            tiers.concat()
        );
        assert_eq!(turns(&content, None).unwrap(), ANSWERS);
        assert!(turns(&content[..content.len() - 30], None).is_err());
    }
}

#[test]
fn a_row_of_units_is_no_turn_and_no_turn_passes_for_one_in_silence() {
    for (row, expected) in [("s,s,", &[][..]), ("-,-,", &[]), ("soon,,hello", &["left_out"])] {
        let content = format!("start_time,stop_time,value\n{row}\n1,2,one\n");
        assert_eq!(turns(&content, None).unwrap(), "1 1 one");
        assert_eq!(codes(&content, None), expected, "{row}");
    }
}

#[test]
fn a_no_break_space_is_a_space() {
    let content = "[00:01.000 --> 00:02.000] one two\n".replace(' ', "\u{a0}");
    assert_eq!(turns(&content, None).unwrap(), "1 1 one two");
}

#[test]
fn a_blank_time_is_taken_from_the_turns_around() {
    let content = "start_time,stop_time,value\n1,2,one\n,4,two\n5,,three\n7,8,four\n";
    assert_eq!(turns(content, None).unwrap(), "1 1 one|2 2 two|5 2 three|7 1 four");
    assert_eq!(codes(content, None), ["missing_time"]);
    assert!(turns(&content.replace("7,", "7x,"), None).unwrap_err().to_string().contains("row 5"));
}

#[test]
fn what_is_in_doubt_is_said_and_markup_is_refused() {
    assert_eq!(codes("just words", Some("Participant")), ["unknown_speaker"]);
    assert_eq!(codes("Ann: how are you\nBo: tired\n", None), ["unknown_speaker"]);
    assert_eq!(codes("a 1 4.00 3.50 badly\na 1 12.00 3.00 same\n", None), ["unknown_stamps"]);
    for content in ["<?xml version=\"1.0\"?><a>b</a>", "{\\rtf1 hello}", "@UTF8\n*PAR:\thello"] {
        assert!(turns(content, None).unwrap_err().to_string().contains("its format is"));
    }
}

#[test]
fn a_speaker_may_be_marked_in_other_ways_than_by_a_colon() {
    let answers = "0 2.8 badly since the winter about the same";
    for layout in ["{who} - {said}\n", "<{who}> {said}\n", "{who} (on the phone): {said}\n"] {
        assert_eq!(turns(&written(layout), None).unwrap(), answers, "{layout}");
    }

    let numbered = "1  Interviewer: how have you\n2  been\n3  Participant: badly\n4  of late\n";
    assert_eq!(turns(numbered, None).unwrap(), "0 1.2 badly of late");

    let teams = written("0:{start clock} --> 0:{end clock}\n{who}\n{said}\n\n")
        .replace("Interviewer", "Lee, Ann (Guest)")
        .replace("Participant", "Bo Berg");
    assert_eq!(turns(&teams, Some("Bo Berg")).unwrap(), ANSWERS);
    assert!(turns(&teams, None).unwrap_err().to_string().contains("`speaker`"));
}

#[test]
fn a_column_or_a_key_of_speakers_is_found_whatever_it_is_called() {
    let rows = written("{start},{end},{who},{said}\n");
    for heading in ["speaker_label", "Sprecher"] {
        assert_eq!(turns(&format!("start,end,{heading},text\n{rows}"), None).unwrap(), ANSWERS);
    }
    let named = rows.replace("Interviewer", "Ann").replace("Participant", "Bo");
    assert_eq!(turns(&format!("start,end,name,text\n{named}"), Some("Bo")).unwrap(), ANSWERS);
    let one_person = "start,end,participant,text\n1,2,P01,one\n3,4,P01,two\n";
    assert_eq!(turns(one_person, None).unwrap(), "1 1 one|3 1 two");

    let segment =
        r#"{"start": {start ms}, "end": {end ms}, "speaker_id": "{who}", "text": "{said}"},"#;
    let json = format!("[{}]", written(segment).trim_end_matches(','));
    assert_eq!(turns(&json, None).unwrap(), ANSWERS);
}

#[test]
fn minutes_and_seconds_are_a_stamp_where_they_begin_near_zero() {
    for (head, layout) in [
        ("", "{start clock} {who}: {said}\n"),
        ("", "{who} ({start clock}) {said}\n"),
        ("", "{who} {start clock}: {said}\n"),
        ("timestamp,speaker,text\n", "{start clock},{who},{said}\n"),
        ("time,text\n", "{start clock},{who}: {said}\n"),
    ] {
        let content = head.to_owned() + &written(layout).replace(".000", "");
        let found = turns(&content, None).unwrap();
        assert!(found.starts_with("4 5 badly since the winter|12 "), "{found} of {content}");
        assert!(found.ends_with(" about the same") && !found.contains(':'), "{found}");
    }

    assert_eq!(turns("time,text\n10:05:00,one\n10:05:09,two\n", None).unwrap(), "0 0.8 one two");
    for content in ["12:04 badly\n12:09 the same\n", "4000 7500 badly\n12000 15000 the same\n"] {
        assert_eq!(codes(content, None), ["unknown_stamps"], "{content}");
    }
}

#[test]
fn a_typists_stamps_and_whispers_tokens_are_no_words() {
    let content = "<|en|> one [inaudible 00:01:02] two {00:01:09} [BLANK_AUDIO] three";
    assert_eq!(turns(content, None).unwrap(), "0 1.2 one two three");
    assert_eq!(turns("00:00:01,0 --> 00:00:02,0\nI can&#39;t\n", None).unwrap(), "1 1 I can't");
}

#[test]
fn words_that_may_be_the_wrong_speakers_are_reported() {
    for content in [
        "Participant: hello Doctor: how are you Participant: tired",
        "Interviewer, how are you\nParticipant, tired\n",
        "start,end,speaker,text\n1,2,Participant,not\n2,3,,well\n",
    ] {
        assert_eq!(codes(content, None)[0], "unknown_speaker", "{content}");
    }
    assert_eq!(codes("I told the interviewer and my doctor: no. Doctor, I said.", None), [""; 0]);
}

#[test]
fn the_interviewer_is_left_out_beside_any_role_and_under_one_voice() {
    let cues = |voice: &str, answering: &str| {
        format!(
            "WEBVTT\n\n00:00.000 --> 00:03.000\n{voice}Interviewer: and then\n\n\
             00:03.000 --> 00:08.000\n{voice}{answering}: I slept\n"
        )
    };
    for content in [cues("", "Patient"), cues("<v Room>", "Participant")] {
        assert_eq!(turns(&content, None).unwrap(), "3 5 I slept", "{content}");
        assert_eq!(codes(&content, None), ["other_speakers"]);
    }
}

#[test]
fn timed_words_are_turns_and_none_is_taken_for_a_speaker() {
    let content = r#"{"words": [{"word": " Doctor:", "start": 1, "end": 2},
                                {"word": " participant", "start": 2, "end": 2.5}]}"#;
    assert_eq!(turns(content, None).unwrap(), "1 1 Doctor:|2 0.5 participant");
}

#[test]
fn notes_of_sounds_are_no_words_and_other_brackets_stay() {
    let table = "start_time\tstop_time\tspeaker\tvalue\n0\t1\tParticipant\t<sync>\n\
                 1\t3\tParticipant\tI told [my sister] <laughter> and (Long pause) I sigh a lot\n\
                 3\t4\tParticipant\tscrubbed_entry\n4\t5\tParticipant\t*sighs* yes ((coughs))\n";
    assert_eq!(turns(table, None).unwrap(), "1 2 I told [my sister] and I sigh a lot|4 1 yes");
    assert_eq!(codes(table, None), ["notes"]);

    let written = of_plain_text("I like (music) a lot", &Hints::default()).unwrap();
    assert_eq!(written.events[0].description, "I like (music) a lot");
}
