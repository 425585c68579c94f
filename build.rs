//! Gives the program a digest of its source, by which the processes of a cluster tell that they
//! were built from the same code.

use std::path::Path;
use std::{fs, io};

const FNV_OFFSET: u64 = 0xcbf2_9ce4_8422_2325;
const FNV_PRIME: u64 = 0x100_0000_01b3;

/// FNV-1a over the content of every Rust file, in the order of their paths.
fn digest(path: &Path, mut state: u64) -> io::Result<u64> {
    if path.is_file() {
        for byte in fs::read(path)? {
            state = (state ^ u64::from(byte)).wrapping_mul(FNV_PRIME);
        }
        return Ok(state);
    }

    let mut children = Vec::new();
    for entry in fs::read_dir(path)? {
        let child = entry?.path();
        if child.is_dir() || child.extension().is_some_and(|extension| extension == "rs") {
            children.push(child);
        }
    }
    children.sort();

    for child in children {
        state = digest(&child, state)?;
    }
    Ok(state)
}

fn main() -> io::Result<()> {
    let upper_half = digest(Path::new("src"), FNV_OFFSET)? >> 32;
    println!("cargo::rerun-if-changed=src");
    println!("cargo::rustc-env=SOURCE_DIGEST={upper_half:08x}");
    Ok(())
}
