//! Coverage-guided fuzzing of one parser, which `PARSER` names. `make fuzz` builds and runs it.
//!
//! The library's modules are private, so the readers are compiled in here. An input's first two bytes choose a
//! sample recording and one of its files, and the rest takes that file's place.
#![no_main]
#![allow(dead_code, unused_imports, unused_macros, reason = "only the readers are called")]

#[path = "../src/dsp/mod.rs"]
mod dsp;
#[path = "../src/error.rs"]
mod error;
#[path = "../src/formats/mod.rs"]
mod formats;
#[path = "../src/hash.rs"]
mod hash;
#[path = "../src/matrix.rs"]
mod matrix;
#[path = "../src/recording/mod.rs"]
mod recording;
#[path = "../src/settings/mod.rs"]
mod settings;
#[path = "../src/simd.rs"]
mod simd;

use std::sync::LazyLock;

use self::formats::samples::{self, Files, SAMPLES};
use self::recording::Modality;

static PARSER: LazyLock<String> = LazyLock::new(|| std::env::var("PARSER").expect("PARSER names a parser"));
static FILES: LazyLock<Files> = LazyLock::new(samples::files);
static RECORDINGS: LazyLock<Vec<(&str, Modality, Vec<String>)>> = LazyLock::new(|| {
    let own = SAMPLES.iter().filter(|(name, ..)| *name == *PARSER);
    own.flat_map(|(_, modality, paths)| paths.iter().map(|path| (*path, *modality, samples::members(&FILES, path)))).collect()
});

fn write_seeds(folder: &str) {
    let mut seeds = Vec::new();
    for (at, (.., members)) in (0..).zip(RECORDINGS.iter()) {
        seeds.extend((0..).zip(members).map(|(member, path)| [&[at, member], &FILES[path][..]].concat()));
    }
    match PARSER.as_str() {
        "sheet" => seeds.extend([FILES["sheet.xlsx"].to_vec(), b"subject id;type\n1;\"a\"\n".to_vec()]),
        "montage" => seeds.push(FILES["places.sfp"].to_vec()),
        "yaml" => seeds.push(include_bytes!("../pipelines/mumtaz.yaml").to_vec()),
        _ => {}
    }
    seeds
        .iter()
        .enumerate()
        .for_each(|(at, seed)| std::fs::write(format!("{folder}/seed-{at}"), seed).expect("the folder is there"));
}

libfuzzer_sys::fuzz_target!(init: write_seeds(&std::env::var("CORPUS").expect("CORPUS names a folder")), |input: &[u8]| {
    match (PARSER.as_str(), input) {
        ("sheet", _) => drop(formats::sheet::read(input, &["subject id", "type"])),
        ("montage", _) => drop(formats::montage::read(input)),
        ("yaml", _) => drop(settings::node::Node::from_yaml(&formats::text::decode(input)).map(|node| node.parse::<serde_json::Value>())),
        (_, [recording, member, content @ ..]) => {
            let (path, modality, members) = &RECORDINGS[usize::from(*recording) % RECORDINGS.len()];
            let mut files = Files::from_iter(members.iter().map(|member| (member.clone(), FILES[member].clone())));
            files.insert(members[usize::from(*member) % members.len()].clone(), content.to_vec().into());
            samples::require_contract(samples::open(&files, path, *modality));
        }
        _ => {}
    }
});
