//! Runs a pipeline and prints each model's AUROC: `cargo run --release --example library -- demo/pipeline.yaml`.

fn main() -> Result<(), neurolake::Error> {
    let lake = neurolake::run(
        std::env::args().nth(1).unwrap_or_else(|| "pipeline.yaml".to_owned()),
        &[("seed", "0")],
    )?;
    for row in neurolake::query(
        &lake,
        "SELECT model, value FROM metrics WHERE level = 'subject' AND metric = 'auroc' AND task IS NULL",
    )? {
        println!("{}: {}", row["model"], row["value"]);
    }
    Ok(())
}
