use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, TestRunner};
use regex::Regex;

use super::*;
use crate::testing::quick;

/// Each path's subject, as the catalog takes it from the pattern.
fn listed(naming: &Naming, paths: &[&str]) -> Vec<String> {
    let regex = Regex::new(&naming.pattern).unwrap();
    let subject = |path: &&str| {
        let groups = regex.captures(path).unwrap();
        match naming.template {
            Some(_) => format!("{}-{}", &groups["label"], &groups["id"]),
            None => groups["subject"].to_owned(),
        }
    };
    paths.iter().map(subject).collect()
}

/// `paths` are separated by commas.
fn naming(paths: &str) -> Naming {
    let paths: Vec<&str> = paths.split(", ").collect();
    let naming = Naming::of(&paths);
    assert_eq!(listed(&naming, &paths), naming.subjects, "{}", naming.pattern);
    naming
}

#[test]
fn one_persons_files_get_one_subject() {
    for (paths, subjects) in [
        ("H S1 EC.edf, MDD  S1 EC.edf, MDD S1  EO.EDF", "H-S1 MDD-S1 MDD-S1"),
        ("MDD_pre_01.edf, MDD_post_01.edf, HC_pre_01.edf", "MDD-01 MDD-01 HC-01"),
        ("eyes_open/P01.edf, eyes_closed/P01.edf, eyes_open/P02.edf", "P01 P01 P02"),
        ("T1_P01.edf, T2_P01.edf, T1_P02.edf", "P01 P01 P02"),
        ("S001/S001R01.edf, S001/S001R02.edf, S002/S002R01.edf", "S001 S001 S002"),
        ("MDD/sub-01/rest.set, HC/sub-02/rest.set, HC/sub-02/task.set", "sub-01 sub-02 sub-02"),
        ("sub-a1/ses-1/x.set, sub-a1/ses-2/x.set, sub-b/ses-1/x.set", "sub-a1 sub-a1 sub-b"),
        ("Patient01.edf, Control01.edf, Control02.edf", "Patient-01 Control-01 Control-02"),
        ("anna_pre.edf, anna_post.edf, jörg_pre.edf", "anna anna jörg"),
        ("2021-03-04_07.edf, 2021-05-06_07.edf, 2021-03-04_08.edf", "07 07 08"),
        ("ADHD/v1p.mat, ADHD/v3p.mat, Control/v41.mat", "v1 v3 v41"),
        (
            "02010002rest 20150416 1017..mat, 02010002erp 20150416 1131..mat, \
             02010004rest 20150427 1017..mat",
            "02010002 02010002 02010004",
        ),
    ] {
        let naming = naming(paths);
        assert_eq!((naming.subjects.join(" "), naming.doubt), (subjects.to_owned(), None));
    }
}

#[test]
fn a_layout_that_can_be_read_two_ways_has_a_doubt() {
    for (paths, subjects) in [
        ("0201/01.wav, 0201/02.wav, 0202/01.wav", "0201 0201 0202"),
        ("0024/0024001.wav, 0024/0024002.wav, 0025/0025001.wav", "0024 0024 0025"),
        ("berlin/P01.edf, paris/P01.edf, paris/P02.edf", "P01 P01 P02"),
        ("A01.edf, B01.edf, A02.edf", "A01 B01 A02"),
        ("control/P01.edf, stress/P01.edf, stress/P02.edf", "control-P01 stress-P01 stress-P02"),
        ("001_anna.edf, 002_anna.edf, 003_ben.edf", "001 002 003"),
        ("001_EC.edf, 002_EO.edf, 003_EC.edf", "001 002 003"),
        ("sub-01pre.edf, sub-01post.edf", "sub-01pre sub-01post"),
        ("sub-01a.edf, sub-01b.edf, sub-02a.edf", "sub-01a sub-01b sub-02a"),
        ("sub-01.edf, sub-01b.edf, sub-02.edf", "sub-01 sub-01b sub-02"),
        ("rec1.edf, rec2.edf", "rec1 rec2"),
        ("a\nb/1.edf, c/2.edf, c/\n3.edf", "1 2 3"),
    ] {
        let naming = naming(paths);
        assert_eq!(naming.subjects.join(" "), subjects);
        assert!(naming.doubt.is_some(), "{paths}");
    }
}

#[test]
fn labels_come_from_names_of_folders_and_files() {
    for (paths, labels) in [
        ("ADHD/1.edf, Control/2.edf", ["ADHD", "Control"]),
        ("x/Tinnitus/P1.edf, x/Healthy Controls/P2.edf", ["Tinnitus", "Healthy Controls"]),
        (
            "depression/P1_depressed.edf, depression/P2_non-depressed.edf",
            ["depressed", "non-depressed"],
        ),
    ] {
        assert_eq!(naming(paths).labels, labels);
    }
}

#[test]
fn a_group_that_more_words_divide_has_a_doubt() {
    let doubt = |[first, second]: [&str; 2]| {
        let paths =
            format!("{first}P1.edf, {first}P2.edf, {second}P3.edf, {second}P4.edf, HC/P5.edf");
        naming(&paths).doubt
    };
    for groups in [
        ["MDD/", "remitted MDD/"],
        ["MDD_", "rMDD_"],
        ["MDD_current/", "MDD_past/"],
        ["high_depression/", "low_depression/"],
        ["patients/MDD/", "patients/bipolar/"],
    ] {
        assert!(doubt(groups).is_some_and(|doubt| doubt.contains("two groups'")), "{groups:?}");
    }

    assert_eq!(doubt(["MDD_eeg/", "MDD_eeg/"]).filter(|doubt| doubt.contains("groups")), None);
    assert_eq!(naming("P1_MDD_anna.edf, P2_MDD_ben.edf, P3_HC_cleo.edf").doubt, None);

    let never = naming("depressed/P1.edf, never_depressed/P2.edf").labels;
    assert_eq!(
        crate::init::groups::meaning(&never[1]),
        Some(crate::init::groups::Meaning::Control)
    );
}

/// Ways to write a part of a path, and whether they are common enough to leave no doubt.
type Style<T> = (T, bool);

const IDS: [Style<&str>; 10] = [
    ("sub-0#", true),
    ("P0#", true),
    ("Subject #", true),
    ("S0#", true),
    ("0#", true),
    ("20#", true),
    ("AB1#", true),
    ("S#", false),
    ("#", false),
    ("@", false),
];
const NAMES: [&str; 8] = ["anna", "ben", "cleo", "dirk", "eva", "femi", "gus", "hana"];
const GROUPS: [Style<[&str; 2]>; 6] = [
    (["MDD", "HC"], true),
    (["patients", "controls"], true),
    (["ADHD", "Control"], true),
    (["depressed", "non_depressed"], true),
    (["Tinnitus", "Control"], false),
    (["berlin", "paris"], false),
];
const SESSIONS: [Style<[&str; 2]>; 8] = [
    (["pre", "post"], true),
    (["ses-1", "ses-2"], true),
    (["T1", "T2"], true),
    (["visit 1", "visit 2"], true),
    (["baseline", "week8"], true),
    (["2021-03-04", "2021-09-17"], false),
    (["1", "2"], false),
    (["S1", "S2"], false),
];
const CONDITIONS: [Style<[&str; 2]>; 6] = [
    (["EC", "EO"], true),
    (["eyes_open", "eyes_closed"], true),
    (["rest", "oddball"], true),
    (["task-faces", "task-nback"], true),
    (["faces", "music"], false),
    (["A", "B"], false),
];

#[derive(Debug)]
struct Layout {
    id: Style<&'static str>,
    /// The groups, the sessions and the conditions, where the study has them.
    parts: [Option<Style<[&'static str; 2]>>; 3],
    /// Whether each group counts its people from 1.
    numbers_repeat: bool,
    /// Of the id, those three, and a word that all paths have.
    order: Vec<usize>,
    separators: Vec<&'static str>,
    /// Which of the files are there.
    present: Vec<bool>,
}

fn layouts() -> impl Strategy<Value = Layout> {
    let parts = [&GROUPS[..], &SESSIONS[..], &CONDITIONS[..]]
        .map(|styles| prop::option::of(select(styles.to_vec())));
    let order = Just(vec![0, 1, 2, 3, 4]).prop_shuffle();
    let separators = prop::collection::vec(select(vec!["/", "/", "_", " "]), 5);
    let present = prop::collection::vec(prop::bool::weighted(0.9), 32);
    (select(IDS.to_vec()), parts, any::<bool>(), order, separators, present).prop_map(
        |(id, parts, numbers_repeat, order, separators, present)| Layout {
            id,
            parts,
            numbers_repeat,
            order,
            separators,
            present,
        },
    )
}

impl Layout {
    fn is_common(&self) -> bool {
        self.id.1 && self.parts.iter().flatten().all(|(_, is_common)| *is_common)
    }

    /// Each path with its true person, of eight.
    fn files(&self) -> BTreeMap<String, usize> {
        let mut files = BTreeMap::new();
        for file in (0..32).filter(|&file| self.present[file]) {
            let person = file / 4;
            let repeats = self.numbers_repeat && self.parts[0].is_some();
            let number = if repeats { person % 4 } else { person };
            let id = self.id.0.replace('#', &(number + 1).to_string()).replace('@', NAMES[person]);

            let choices = [person / 4, file / 2 % 2, file % 2];
            let part = |at: usize| self.parts[at].map(|(words, _)| words[choices[at]]);
            let words = [Some(id.as_str()), part(0), part(1), part(2), Some("eeg")];

            let mut path = String::new();
            for (&at, separator) in self.order.iter().zip(&self.separators) {
                path.extend(words[at].map(|word| format!("{separator}{word}")));
            }
            files.insert(format!("{}.edf", &path[1..]), person);
        }
        files
    }
}

#[test]
fn the_true_people_are_found_or_there_is_a_doubt() {
    let check = |layout: Layout| {
        let files = layout.files();
        let paths: Vec<&str> = files.keys().map(String::as_str).collect();
        let naming = Naming::of(&paths);
        prop_assert_eq!(&listed(&naming, &paths), &naming.subjects);

        if let Some(doubt) = &naming.doubt {
            prop_assert!(!layout.is_common(), "{doubt}");
            return Ok(());
        }

        // Subjects and persons must pair off one to one.
        let keys = naming.subjects.iter().map(|subject| ids::key(subject));
        let pairs: BTreeSet<(String, &usize)> = keys.zip(files.values()).collect();
        let persons: BTreeSet<&usize> = files.values().collect();
        let counts = [pairs.len(), naming.people().len()];
        prop_assert_eq!(counts, [persons.len(); 2], "{} on {}", naming.pattern, paths[0]);
        Ok(())
    };
    TestRunner::new(Config { cases: 400, ..quick() }).run(&layouts(), check).unwrap();
}
