//! `flextrain quantize`: tensors in, stored values out.

mod input;
mod patterns;
mod row;

use anyhow::{Context, Result, ensure};
use flextrain::internal::format::Format;
use flextrain::internal::support::error::usage;
use flextrain::internal::support::name_of;
use flextrain::{Role, Site};

use self::input::{Commas, LineReader};
use self::patterns::PatternReader;
use self::row::Columns;
use super::flags::{self, Machine, Numerics};
use super::print;

const EXAMPLES: &str = "\
Each line of standard input (numbers separated by spaces, commas or semicolons, read as float32) is
one write to one site. The output is CSV: step, exponent, gamma, overflow, values. With a block format,
a line is one row of blocks.

Examples:
  printf '1\\n5\\n10\\n' | flextrain quantize --format flex16+5
  flextrain quantize --format flex8+5 --scaling dfxp --mantissas < vectors.txt
  echo 0.1 500 | flextrain quantize --format float8_e4m3fn --saturate --rounding stochastic
  echo 6 0.25 0.75 5 | flextrain quantize --format mxfp4 --scales --bits
  echo 0.3 -2 | flextrain quantize --format mine --set formats.mine.values=-1,-0.25,0,0.25,1
  echo 3f800000 c0490fdb | flextrain quantize --format flex8+5 --exponent 13 --read-bits --bits";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    columns: Columns,

    /// Read hexadecimal bit patterns of this format instead of numbers [default: float32]
    #[arg(long, value_name = "F", num_args = 0..=1, default_missing_value = "float32", conflicts_with = "commas")]
    read_bits: Option<String>,

    /// Hold the exponent e at this value, instead of following a policy
    #[arg(long, value_name = "E", allow_negative_numbers = true, conflicts_with = "scaling")]
    exponent: Option<i16>,

    /// Whether `1,5` is two numbers or one and a half [default: refuse a line that could mean either]
    #[arg(long, ignore_case = true)]
    commas: Option<Commas>,

    /// The site's role, for settings under `roles`
    #[arg(long, default_value = "activation", value_parser = parse_role)]
    role: Role,

    #[command(flatten)]
    numerics: Numerics,
    #[command(flatten)]
    machine: Machine,
}

fn parse_role(typed: &str) -> Result<Role, &'static str> {
    let role = toml::Value::from(typed.to_lowercase()).try_into();
    role.map_err(|_| "name activation, delta, weight, gradient, state or norm")
}

pub fn run(args: Args) -> Result<()> {
    let flags = flags::settings(&[&args.numerics, &args.machine])?;
    let has_policy = ["scaling", "autoflex", "dfxp", "delayed"].iter().any(|policy| flags.has(policy));
    ensure!(
        !(args.exponent.is_some() && has_policy),
        usage(
            "--exponent takes the place of a policy, whose settings would have no effect; leave out one of them"
        )
    );
    let definitions = flags.definitions()?;
    let of_input =
        args.read_bits.map(|name| definitions.scope(|| name.parse::<Format>()).map_err(usage)).transpose()?;
    let mut site = Site::new(flags.into(), args.role)?;
    let format = site.format();
    args.columns.check(format, &name_of(&args.role))?;
    let shift = args.exponent.map(|exponent| site.hold_exponent(exponent.into())).transpose()?;
    let patterns = of_input.map(|of_input| PatternReader::new(of_input, format, shift)).transpose()?;

    print(format!("step,{}\n", args.columns.names(format).join(",")))?;
    let mut step = 0;
    let mut numbers = LineReader::new(args.commas);
    for (number, line) in (1..).zip(input::lines()) {
        let place = || format!("line {number} of standard input");
        let read =
            |line: String| patterns.as_ref().map_or_else(|| numbers.read(&line), |reader| reader.read(&line));
        let values = line.and_then(read).with_context(place)?;
        if !values.is_empty() {
            step += 1;
            let stored = site.store(&values).with_context(place)?;
            print(format!("{step},{}\n", args.columns.cells(&stored).join(",")))?;
        }
    }
    Ok(())
}
