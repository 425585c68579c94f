//! Coverage-guided fuzzing of one parser, which `PARSER` names. `make fuzz` builds and runs it.
//!
//! The library's modules are private, so the readers are compiled in here. An input's first two
//! bytes choose a sample recording and one of its files, and the rest takes that file's place.
#![no_main]
#![allow(dead_code, unused_imports, unused_macros, reason = "only the readers are called")]

#[path = "../src/base/mod.rs"]
mod base;
#[path = "../src/dsp/mod.rs"]
mod dsp;
#[path = "../src/formats/mod.rs"]
mod formats;
#[path = "../src/recording/mod.rs"]
mod recording;

use std::io::{Cursor, Read, Write};
use std::sync::LazyLock;

use self::formats::samples::{self, Files, SAMPLES, SHEETS};
use self::recording::Modality;

static PARSER: LazyLock<String> =
    LazyLock::new(|| std::env::var("PARSER").expect("PARSER names a parser"));
static FILES: LazyLock<Files> = LazyLock::new(samples::files);
/// The parser's samples, each with its files.
static RECORDINGS: LazyLock<Vec<(&str, Modality, Vec<String>)>> = LazyLock::new(|| {
    let own = SAMPLES.iter().filter(|(name, ..)| *name == *PARSER);
    own.flat_map(|(_, modality, paths)| {
        paths.iter().map(|path| (*path, *modality, samples::members(&FILES, path)))
    })
    .collect()
});

/// The files inside each zipped workbook. Changed one by one, they get past the archive's
/// checksums.
static WORKBOOKS: LazyLock<Vec<Vec<(String, Vec<u8>)>>> = LazyLock::new(|| {
    let parts = |mut archive: zip::ZipArchive<_>| {
        let count = archive.len();
        let part = |at| {
            let file = archive.by_index(at).unwrap();
            (file.name().unwrap().to_string(), plain(file))
        };
        (0..count).map(part).collect()
    };
    SHEETS
        .iter()
        .filter_map(|name| zip::ZipArchive::new(Cursor::new(&FILES[*name][..])).ok())
        .map(parts)
        .collect()
});

fn plain(mut packed: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    packed.read_to_end(&mut bytes).unwrap();
    bytes
}

/// A workbook with `content` in the place of one of its parts.
fn workbook(parts: &[(String, Vec<u8>)], changed: usize, content: &[u8]) -> Vec<u8> {
    let options =
        zip::write::SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (at, (name, own)) in parts.iter().enumerate() {
        archive.start_file(name, options).unwrap();
        archive.write_all(if at == changed % parts.len() { content } else { own }).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

fn write_seeds(folder: &str) {
    let mut seeds = Vec::new();
    for (at, (.., members)) in (0..).zip(RECORDINGS.iter()) {
        for (member, path) in (0..).zip(members) {
            let content = if path.ends_with(".gz") {
                plain(flate2::read::GzDecoder::new(&FILES[path][..]))
            } else {
                FILES[path].to_vec()
            };
            seeds.push([vec![at, member], content].concat());
        }
    }

    match PARSER.as_str() {
        "sheet" => {
            seeds.extend(SHEETS.iter().map(|name| FILES[*name].to_vec()));
            seeds.push(b"subject id;type\n1;\"a\"\n".to_vec());
        }
        "workbook" => {
            for (at, parts) in (0..).zip(WORKBOOKS.iter()) {
                for (part, (_, content)) in (0..).zip(parts) {
                    seeds.push([&[at, part], &content[..]].concat());
                }
            }
        }
        "montage" => seeds.push(FILES["places.sfp"].to_vec()),
        "yaml" => seeds.push(include_bytes!("../pipelines/mumtaz.yaml").to_vec()),
        _ => {}
    }

    for (at, seed) in seeds.iter().enumerate() {
        std::fs::write(format!("{folder}/seed-{at}"), seed).expect("the folder is there");
    }
}

fn read_sheet(bytes: &[u8]) {
    drop(formats::sheet::read(bytes, &["subject id", "type"], &[]));
}

fn read_yaml(bytes: &[u8]) {
    if let Ok(node) = base::settings::node::Node::from_yaml(&formats::text::decode(bytes)) {
        drop(node.parse::<serde_json::Value>());
    }
}

/// Reads a sample recording with `content` in the place of one of its files.
fn read_recording(recording: usize, member: usize, content: &[u8]) {
    let (path, modality, members) = &RECORDINGS[recording % RECORDINGS.len()];
    let mut files: Files =
        members.iter().map(|member| (member.clone(), FILES[member].clone())).collect();
    files.insert(members[member % members.len()].clone(), content.to_vec().into());
    samples::require_contract(samples::open(&files, path, *modality));
}

fn parse(input: &[u8]) {
    match (PARSER.as_str(), input) {
        ("sheet", _) => read_sheet(input),
        ("workbook", [at, part, content @ ..]) => {
            let parts = &WORKBOOKS[usize::from(*at) % WORKBOOKS.len()];
            read_sheet(&workbook(parts, usize::from(*part), content));
        }
        ("montage", _) => drop(formats::montage::read(input)),
        ("yaml", _) => read_yaml(input),
        (_, [recording, member, content @ ..]) => {
            read_recording(usize::from(*recording), usize::from(*member), content)
        }
        _ => {}
    }
}

libfuzzer_sys::fuzz_target!(
    init: write_seeds(&std::env::var("CORPUS").expect("CORPUS names a folder")),
    |input: &[u8]| {
        parse(input);
    }
);
