//! Gives the program a digest of its source, by which the processes of a cluster know their own kind.

use std::path::Path;

/// FNV-1a over every file's content, in the order of their paths.
fn digest(path: &Path, state: u64) -> std::io::Result<u64> {
    if path.is_file() {
        return Ok(std::fs::read(path)?
            .iter()
            .fold(state, |state, &byte| (state ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)));
    }
    let mut inside = std::fs::read_dir(path)?
        .map(|entry| Ok(entry?.path()))
        .collect::<std::io::Result<Vec<_>>>()?;
    inside.retain(|path| {
        path.is_dir() || path.extension().is_some_and(|extension| extension == "rs")
    });
    inside.sort();
    inside.iter().try_fold(state, |state, path| digest(path, state))
}

fn main() -> std::io::Result<()> {
    println!("cargo::rerun-if-changed=src");
    println!(
        "cargo::rustc-env=SOURCE_DIGEST={:08x}",
        digest(Path::new("src"), 0xcbf2_9ce4_8422_2325)? >> 32
    );
    Ok(())
}
