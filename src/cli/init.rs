//! `init`: writes a starter pipeline, and never over a file that exists.

use std::io::Write;
use std::path::PathBuf;

use super::output::say;
use crate::base::error::{Error, Result, Within};
use crate::init::Draft;

#[derive(clap::Args)]
pub struct Init {
    /// A folder of recordings, or an s3:// address
    dir: String,
    /// The file to write, which must not exist
    #[arg(long, short, value_name = "FILE", default_value = "pipeline.yaml")]
    output: PathBuf,
}

impl Init {
    pub fn run(&self) -> Result<()> {
        let name = self.output.display();
        if self.output.exists() {
            return Err(Error::failed(format!("{name} exists; name another file with --output")));
        }

        let draft = Draft::of(&self.dir)?;
        let mut file = std::fs::File::create_new(&self.output).within(&name)?;
        file.write_all(draft.text.as_bytes()).within(&name)?;

        for line in &draft.summary {
            say(format!("Found {line}."))?;
        }
        for line in &draft.to_do {
            say(format!("To do: {line}."))?;
        }
        say(format!("Wrote {name}. Read it, and then: neurolake run {name}"))
    }
}
