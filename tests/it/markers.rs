//! Markers, pooled rows and windows at events, on recordings with planted values.

use std::f64::consts::TAU;

use crate::compare::{assert_all_within, assert_within};
use crate::edf::{self, RATE_HZ};
use crate::study::{Study, assert_contains};

const HEAD: &str = r"
lake: lake
sources:
  eeg: {root: eeg, match: '(?<subject>(?<label>[a-z]+)\d+)\.edf$'}
labels: {positive: low, negative: well}
split: {folds: 2}
arrivals: {settle: 0s}
stages:
";

/// Noise with a wave, which is a function of time in seconds.
fn with_wave(seconds: usize, seed: usize, wave: impl Fn(f64) -> f64) -> Vec<i16> {
    let sample =
        |(at, noise): (usize, i16)| noise + wave(at as f64 / RATE_HZ as f64).round() as i16;
    edf::noise(seconds, seed).into_iter().enumerate().map(sample).collect()
}

#[test]
fn resting_markers_are_recovered_and_what_is_missing_says_why() {
    let alpha = |size: f64, lag: f64| move |time_s: f64| size * (TAU * 10.5 * time_s - lag).sin();
    let recording = |seconds: usize| {
        let signals = [
            ("F3", with_wave(seconds, 1, alpha(40.0, 0.0))),
            ("F4", with_wave(seconds, 2, alpha(80.0, 1.0))),
            ("C3", vec![3000; seconds * RATE_HZ]),
            ("C4", edf::noise(seconds, 3)),
            ("O2", edf::noise(seconds, 4)),
        ];
        edf::write(&signals, &[])
    };
    let study = Study::empty();
    study.write("eeg/well1.edf", recording(24));
    study.write("eeg/low1.edf", recording(8));
    study.write("p.yaml", HEAD.replace("labels: {positive: low, negative: well}\n", ""));
    study.append(
        "p.yaml",
        "  windows: {kind: windows, length: 2s, eeg: [{bandpass: [null, 60]}, {resample: 200}]}
  each: {kind: features, input: windows, compute: [band_power]}
  single: {kind: features, input: windows, compute: [asymmetry]}
  rest: {kind: features, input: windows, over: recording, bands: {alpha: [10, 11.5]},
         compute: [band_power, alpha_peak, aperiodic, asymmetry, complexity, connectivity]}
",
    );
    study.pass("run", &[]);

    let at = |channel: &str, value: &str| {
        let rows = format!("subject = 'well1' AND channel = '{channel}'");
        study.number(&format!("SELECT {value} FROM rest WHERE {rows}"))
    };
    assert_eq!(at("F4", "windows"), 12.0);
    assert_within(at("F4", "alpha_peak_hz"), 10.5, 0.1);
    assert_within(at("F4", "asymmetry_alpha"), 4_f64.ln(), 0.05);
    assert_within(at("F4", "periodic_alpha"), 80.0 * 80.0 / 2.0, 100.0);
    assert_within(at("O2", "aperiodic_exponent"), 0.0, 0.25);

    let links = "FROM rest_connectivity WHERE subject = 'well1'";
    let locked = format!("{links} AND channel_a = 'F3' AND channel_b = 'F4'");
    assert!(study.number(&format!("SELECT least(coherence, plv, wpli) {locked}")) > 0.97);
    let loose = format!("{links} AND channel_a = 'C4' AND channel_b = 'O2'");
    assert!(study.number(&format!("SELECT greatest(coherence, plv) {loose}")) < 0.5);

    let reasons = "SELECT channel, replace(replace(null_reason, 'no_alpha_peak', ''), ', ', ''),
                          asymmetry_alpha IS NULL, coalesce(lempel_ziv, aperiodic_offset) IS NULL
                   FROM rest WHERE subject = 'well1' AND channel NOT LIKE 'F%' ORDER BY 1";
    assert_eq!(
        study.sql(reasons),
        "C3,flat_channel,true,true\nC4,unusable_partner,true,false\nO2,no_partner,true,false"
    );
    let single = "SELECT null_reason, count(*), count(asymmetry_beta) FROM single GROUP BY 1";
    assert_eq!(
        study.sql(&format!("{single} ORDER BY 1")),
        "flat_channel,16,0\nno_partner,16,0\nunusable_partner,16,0\n,32,16"
    );
    let short = "SELECT null_reason, max(windows), count(power_alpha) FROM rest";
    assert_eq!(
        study.sql(&format!("{short} WHERE subject = 'low1' GROUP BY 1 ORDER BY 1")),
        "flat_channel,0,0\ntoo_few_windows,4,0"
    );
    let pairs = "SELECT null_reason, count(*), count(wpli) FROM rest_connectivity GROUP BY 1";
    assert_eq!(
        study.sql(&format!("{pairs} ORDER BY 1")),
        "flat_channel,8,0\ntoo_few_windows,6,0\n,6,6"
    );
    let problems =
        "SELECT code FROM problems WHERE stage = 'rest' AND path = 'well1.edf' ORDER BY 1";
    assert_eq!(study.sql(problems), "flat_channel\nno_partner\nunusable_partner");

    // Tables that use none of this have the columns that they were released with.
    for table in ["windows", "each"] {
        let header = study.csv(&["lake", &format!("SELECT * FROM {table} LIMIT 1")]);
        assert!(!header.contains("event") && !header.contains("null_reason"));
    }

    assert_eq!(study.pass("run", &[]), "");
    study.edit("p.yaml", "over: recording,", "over: recording, min_windows: 4,");
    study.pass("run", &[]);
    assert_eq!(study.number("SELECT count(asymmetry_alpha) FROM rest"), 2.0);
    assert_eq!(study.number("SELECT count(wpli) FROM rest_connectivity"), 12.0);
}

const ODDBALL: &str = "  trials:
    kind: windows
    around: {events: '^tone/(?<event>.+)', from: -200ms, to: 800ms}
    eeg: [{baseline: [-200ms, 0s]}]
  erps:
    kind: features
    input: trials
    over: recording
    min_windows: 3
    compute: [erp]
    intervals:
      p300: {from: 200ms, to: 400ms, peak: positive}
      n100: {from: 60ms, to: 140ms, peak: negative}
";

/// Targets at 1, 3 and 5 s, with a P300 of this size. The first and last event are too near the ends.
fn oddball(p300_uv: f64, seed: usize) -> Vec<u8> {
    let spike = |time_s: f64, at_s: f64| (1.0 - (time_s - at_s).abs() / 0.02).max(0.0);
    let wave = |time_s: f64| {
        let n100 = if (1.0..7.0).contains(&time_s) { spike(time_s % 1.0, 0.1) } else { 0.0 };
        500.0 - 200.0 * n100 + p300_uv * spike(time_s % 2.0, 1.3)
    };

    let mut notes = vec![(0.1, 0.0, "tone/<b>"), (0.5, 0.0, "press"), (7.5, 0.0, "tone/<b>")];
    let name = |second: u8| if second % 2 == 1 { "tone/<b>" } else { "tone/it's" };
    notes.extend((1..7).map(|second| (f64::from(second), 0.0, name(second))));

    let channels = ["Pz", "Cz", "C3", "C4"].into_iter().enumerate();
    let signals: Vec<_> =
        channels.map(|(at, name)| (name, with_wave(8, 9 * seed + at, wave))).collect();
    edf::write(&signals, &notes)
}

#[test]
fn a_planted_p300_is_recovered_modelled_and_reported() {
    let study = Study::empty();
    for person in 0..6 {
        study.write(&format!("eeg/well{person}.edf"), oddball(600.0, person));
        study.write(&format!("eeg/low{person}.edf"), oddball(300.0, 10 + person));
    }
    study.write("eeg/other1.edf", edf::of_noise(&["Pz"], 4, 1));
    study.write("eeg/other2.edf", edf::write(&[("Pz", edf::noise(4, 2))], &[(3.5, 0.0, "tone/x")]));
    let model = "  fit: {kind: train, model: logistic, input: erps, columns: [erp_p300_peak_uv]}
  scores: {kind: score, models: [fit]}";
    study.write("p.yaml", format!("{HEAD}{ODDBALL}{model}"));
    study.call(&["run", "p.yaml"]);

    assert_eq!(
        study
            .sql("SELECT event, event_onset_s, start_s FROM trials WHERE subject = 'low0' LIMIT 2"),
        "<b>,1.0,0.8\nit's,2.0,1.8"
    );
    assert_eq!(
        study.sql("SELECT code, severity, count(*) FROM problems WHERE stage = 'trials' GROUP BY 1, 2 ORDER BY 1, 2"),
        "event_at_edge,error,1\nevent_at_edge,warning,12\nno_events,error,1"
    );
    assert_contains(
        &study.sql("SELECT message FROM problems WHERE path = 'low0.edf'"),
        "2 of its events",
    );
    let unused = "SELECT sum(duration_s) FROM trials_coverage WHERE status = 'outside_events'";
    assert_within(study.number(unused), 12.0 * 2.0, 1e-6);

    let targets = |value: &str| {
        study.numbers(&format!(
            "SELECT {value} FROM erps WHERE event = '<b>' AND subject LIKE 'well%'"
        ))
    };
    assert_eq!(targets("windows"), [3.0; 24]);
    assert_all_within(&targets("erp_p300_peak_uv"), 600.0, 20.0);
    assert_all_within(&targets("erp_p300_latency_s"), 0.3, 1e-6);
    assert_all_within(&targets("erp_p300_mean_uv"), 600.0 * 5.0 / 51.0, 4.0);
    assert_all_within(&targets("erp_n100_peak_uv"), -200.0, 20.0);
    assert_all_within(&targets("erp_wave[126] - erp_p300_peak_uv"), 0.0, 0.0);
    assert_all_within(
        &study.numbers("SELECT erp_p300_mean_uv FROM erps WHERE event <> '<b>'"),
        0.0,
        4.0,
    );

    // Both kinds of event are one sample, in which the targets' own cells tell the groups apart.
    let right = "SELECT count(*), sum(windows) FROM subject_predictions";
    assert_eq!(study.sql(&format!("{right} WHERE (probability > 0.5) = (label = 1)")), "12,12");

    study.ok(&["report", "lake"]);
    let page = study.text("report.html");
    assert_contains(&page, "&lt;b&gt; at Pz");
    assert_contains(&page, "Positive less negative, as Hedges");
    assert_contains(&page, "from -0.2s to 0.8s around events");
    let peaks: Vec<&str> =
        page.lines().filter(|line| line.contains("<td>erp_p300_peak_uv")).collect();
    let mean = "SELECT avg(erp_p300_peak_uv) FROM erps WHERE event = '<b>' AND subject LIKE 'low%'";
    assert_contains(peaks[0], &format!("<td>{:.2} <span class=\"note\">(6)", study.number(mean)));
    assert_eq!(
        page.matches("r=\"1.5\"").count(),
        2 * 4,
        "the targets' mean and peak differ everywhere"
    );
}

#[test]
fn planted_looks_are_counted_from_their_event() {
    // From the picture at 1 s: the middle, left, right and left again, for 0.4, 0.6, 0.5 and 0.5 s.
    let mut text = "** CONVERTED FROM a.edf\nSTART\t0\tLEFT\tSAMPLES\tEVENTS\n\
                    SAMPLES\tGAZE\tLEFT\tRATE\t500.00\n"
        .to_owned();
    for time_ms in (0..3500).step_by(2) {
        let x = match time_ms {
            0..700 | 2000..2500 => 800,
            700..1400 => 500,
            _ => 200,
        };
        if time_ms == 1000 {
            text += "MSG\t1000 faces\n";
        }
        text += &format!("{time_ms}\t{x}.0\t400.0\t900.0\t...\n");
    }

    let study = Study::empty();
    study.write("eye/a.asc", text + "END\t3500\tSAMPLES\tEVENTS\n");
    let pipeline = r"
lake: lake
sources:
  eye: {root: eye, match: '(?<subject>a)\.asc$',
        screen: {size_px: [1000, 800], size_mm: [500, 400], distance_mm: 600}}
arrivals: {settle: 0s}
stages:
  trials: {kind: windows, around: {events: faces, from: -1s, to: 2s}}
  looks:
    kind: features
    input: trials
    compute: [dwell]
    areas:
      sad: {x: [0, 400], y: [0, 800]}
      happy: {x: [0.6, 1], y: [0, 1], unit: norm}
      top: {x: [-30, 30], y: [-30, -5], unit: deg}
";
    study.write("p.yaml", pipeline);
    study.pass("run", &[]);

    for (column, planted) in [
        ("sad_s", 1.1),
        ("sad_share", 0.55),
        ("sad_first_s", 0.4),
        ("sad_entries", 2.0),
        ("happy_s", 0.5),
        ("happy_first_s", 1.0),
        ("happy_entries", 1.0),
        ("top_s", 0.0),
    ] {
        assert_within(study.number(&format!("SELECT dwell_{column} FROM looks")), planted, 0.02);
    }
    assert_eq!(
        study.sql("SELECT event, dwell_top_first_s, null_reason FROM looks"),
        "faces,,not_looked_at"
    );

    study.edit("p.yaml", ", distance_mm: 600", "");
    study.fails(&["plan", "p.yaml"], 2, "areas.sad: to place it, state");
}

#[test]
fn settings_that_cannot_work_are_refused() {
    let study = Study::empty();
    for (from, to, says) in [
        ("to: 800ms}", "to: 800ms}\n    length: 1s", "`around` sets the length"),
        ("to: 800ms}", "to: -300ms}", "around.to: must be from 10ms"),
        (
            "around: {events: '^tone/(?<event>.+)', from: -200ms, to: 800ms}",
            "",
            "`length` is missing",
        ),
        ("[-200ms, 0s]", "[-300ms, 0s]", "must lie within the window"),
        ("to: 400ms", "to: 900ms", "intervals.p300: must lie in the windows"),
        ("[erp]", "[complexity]", "intervals: is for `erp`"),
        ("[erp]", "[erp, correlation]", "compute `connectivity`"),
        ("over: recording", "", "min_windows: is for `over: recording`"),
        ("3\n    compute: [erp]", "1\n    compute: [erp, connectivity]", "must be at least 2"),
        ("[erp]", "[erp, alpha_peak]\n    fit_range: [20, 40]", "needs 7 to 14 Hz"),
    ] {
        study.write("p.yaml", format!("{HEAD}{ODDBALL}"));
        study.edit("p.yaml", from, to);
        study.fails(&["plan", "p.yaml"], 2, says);
    }
}

/// The row of the report's first table that has this marker.
fn reported(study: &Study, marker: &str) -> String {
    study.pass("run", &[]);
    study.ok(&["report", "lake"]);

    let cell = format!("<td>{marker}<td");
    study.text("report.html").lines().find(|line| line.contains(&cell)).unwrap().to_owned()
}

#[test]
fn the_report_puts_no_visit_into_the_group_of_another() {
    for labels in ["threshold: 10", "target: score"] {
        // Everyone is ill at first, three get well, and nobody is rated at the last visit.
        let study = Study::empty();
        let mut sheet = "subject,visit,hamd\n".to_owned();
        for person in 0..6 {
            let later = if person < 3 { ("3", 300.0) } else { ("20", 600.0) };
            for (visit, (hamd, p300_uv)) in [("20", 600.0), later, ("", 50.0)].iter().enumerate() {
                sheet += &format!("p{person},{visit},{hamd}\n");
                let recording = oddball(*p300_uv, 3 * person + visit);
                study.write(&format!("eeg/p{person}_{visit}.edf"), recording);
            }
        }
        study.write("visits.csv", sheet);
        study.write("p.yaml", format!("{HEAD}{ODDBALL}"));
        study.edit("p.yaml", r"(?<label>[a-z]+)\d+)", r"p\d)_(?<session>\d)");
        let from_sheet = format!("file: visits.csv, session: visit, column: hamd, {labels}");
        study.edit("p.yaml", "positive: low, negative: well", &from_sheet);

        let row = reported(&study, "erp_p300_peak_uv");
        for visits in ["subject < 'p3' AND session = '1'", "subject >= 'p3' AND session <> '2'"] {
            let mean = "SELECT avg(erp_p300_peak_uv) FROM erps WHERE event = '<b>'";
            let mean = study.number(&format!("{mean} AND {visits}"));
            assert_contains(&row, &format!("<td>{mean:.2} <span class=\"note\">(3)"));
        }
    }
}

/// Three people in each group, whose first channel has this name.
fn oddball_study(first_channel: &str) -> Study {
    let study = Study::empty();
    for (seed, name) in ["well1", "well2", "well3", "low1", "low2", "low3"].iter().enumerate() {
        let mut recording = oddball(600.0, seed);
        edf::set_label(&mut recording, 0, first_channel);
        study.write(&format!("eeg/{name}.edf"), recording);
    }
    study.write("p.yaml", format!("{HEAD}{ODDBALL}"));
    study
}

#[test]
fn the_report_compares_no_mean_that_the_reference_has_made_zero() {
    let study = oddball_study("Pz");
    study.edit("p.yaml", "eeg: [{baseline", "eeg: [{reference: average}, {baseline");

    let row = reported(&study, "erp_p300_mean_uv");
    assert_contains(&row, "the electrodes cancel out");
    assert_contains(&row, " at ");
    assert_contains(&reported(&study, "erp_p300_peak_uv"), "<span class=\"note\">(3)");
}

#[test]
fn a_channels_name_stays_text_in_the_reports_queries() {
    let study = oddball_study("a{}'b");
    let row = reported(&study, "erp_p300_peak_uv");

    let mean = "SELECT avg(erp_p300_peak_uv) FROM erps WHERE event = '<b>' AND subject LIKE 'low%'";
    assert_contains(&row, &format!("<td>{:.2} <span class=\"note\">(3)", study.number(mean)));
}
