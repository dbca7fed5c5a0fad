//! `flextrain vectors`: a layer's products from a dump, for a testbench.

use std::path::PathBuf;

use anyhow::Result;
use flextrain::internal::support::note;
use flextrain::internal::train::vectors;

const EXAMPLES: &str = "\
For each of the layer's products it writes PRODUCT.a.hex and .b.hex, the operands' codes in the order of their terms;
.sum.hex, the exact sums; and .out.hex, the stored codes. vectors.json has the shapes, widths and shifts.

Examples:
  flextrain mlp --data synthetic --max-steps 5 --dump-step 5 --dump-layers fc2 --out runs/dump
  flextrain vectors runs/dump/dump-5.safetensors --layer fc2 --rows 8 --out vectors";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A file that --dump-step wrote
    dump: PathBuf,
    /// A convolution, a linear layer or a product of attention
    #[arg(long, value_name = "NAME")]
    layer: String,
    /// The folder for the files
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Take only the first N rows of each left matrix
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    rows: Option<u32>,
}

pub fn run(args: Args) -> Result<()> {
    let lines = vectors::write(&args.dump, &args.layer, args.rows.map(|rows| rows as usize), &args.out)?;
    super::print(lines.join("\n") + "\n")?;
    note(format_args!("wrote vectors.json and the files that it lists in {}", args.out.display()));
    Ok(())
}
