//! The usual words for the groups of a study.

use std::sync::LazyLock;

use regex::Regex;

use crate::catalog::ids::{is_among, tokens};

const CONTROLS: &str = "h hc hcs nc healthy control controls ctl ctr ctrl con normal normals td";
const DEPRESSED: &str = "mdd dep depressed depression depressive";
const PATIENTS: &str = "patient patients pat case cases";
const OTHER_DIAGNOSES: &str = "adhd asd autism anxiety gad bipolar bd ocd ptsd schizophrenia scz \
                               sz epilepsy insomnia alzheimer dementia mci parkinson pd";
/// A pattern for words like `non-depressed`.
pub const DENIED: &str = r"(?:no[nt]?|never)[ _-]?(?:dep[a-z]*|mdd)";

/// Of a name with several words, like `ADHD patients`, the first in this order counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Meaning {
    Control,
    OtherDiagnosis,
    Depressed,
}

pub fn meaning(name: &str) -> Option<Meaning> {
    static IS_DENIED: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(&format!("(?i)^{DENIED}")).expect("the pattern is valid"));
    if IS_DENIED.is_match(name) {
        return Some(Meaning::Control);
    }

    let lists = [
        (CONTROLS, Meaning::Control),
        (OTHER_DIAGNOSES, Meaning::OtherDiagnosis),
        (DEPRESSED, Meaning::Depressed),
        (PATIENTS, Meaning::Depressed),
    ];
    let of_word = |word: &str| lists.iter().find(|(list, _)| is_among(word, list)).map(|own| own.1);

    // `remitted MDD` is not `MDD`, so every word must be known.
    let all: Option<Vec<Meaning>> = tokens(name).into_iter().map(|at| of_word(&name[at])).collect();
    all?.into_iter().min()
}
