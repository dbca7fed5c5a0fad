//! `flextrain quantize`: tensors in, stored values out.

mod input;

use anyhow::{Context, Result};
use candle_core::DType;

use super::flags::{self, Machine, Numerics};
use super::print;
use crate::config::Settings;
use crate::engine::{Epilogue, QTensor};
use crate::nn::Pass;
use crate::quant::{LogOptions, Quantizer, Role};
use crate::support::error::usage;
use crate::support::name_of;
use crate::train;
use input::{Commas, LineReader};

const EXAMPLES: &str = "\
Each line of standard input (numbers separated by spaces, commas or semicolons, read as float32) is
one write to one site. The output is CSV: step, exponent, gamma, overflow, values.

Examples:
  printf '1\\n5\\n10\\n' | flextrain quantize --format flex16+5
  flextrain quantize --format flex8+5 --scaling dfxp --mantissas < vectors.txt
  echo 0.1 500 | flextrain quantize --format float8_e4m3fn --saturate --rounding stochastic";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Add a column of the integer mantissas (flex formats only)
    #[arg(long)]
    mantissas: bool,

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

const LAYER: &str = "input";

fn parse_role(typed: &str) -> Result<Role, String> {
    toml::Value::from(typed.to_lowercase())
        .try_into()
        .map_err(|error: toml::de::Error| error.message().to_owned())
}

/// Exact as a double, and so as a float32 too.
fn exact(value: f64) -> String {
    if value == 0.0 || (1e-5..1e16).contains(&value.abs()) { value.to_string() } else { format!("{value:e}") }
}

/// The cells of one write after `step`.
fn write(pass: &Pass, role: Role, values: Vec<f32>, mantissas: bool) -> Result<Vec<String>> {
    let engine = pass.engine;
    let shape = [1, 1, values.len(), 1];
    let name = pass.site(LAYER, "output", role);
    let input = QTensor::from_values(values, shape, engine.device())?;
    let stored = pass.store(name, Epilogue::default(), |epilogue| engine.copy(&input, epilogue))?.tensor;
    let (scaled, tally) = pass
        .quantizer
        .site(name)
        .with(|site| (site.choice.policy.is_some(), std::mem::take(&mut site.state.tally)));
    let codes: Vec<f32> = stored.codes.to_dtype(DType::F32)?.flatten_all()?.to_vec1()?;
    // An integer has no negative zero.
    let zero = if stored.format.is_flex() { 0.0 } else { -0.0 };
    let list = |scale: f64| {
        Vec::from_iter(codes.iter().map(|&code| exact(f64::from(code) * scale + zero))).join(" ")
    };
    let exponent = if scaled { stored.format.exponent(stored.shift).to_string() } else { String::new() };
    let cells = [exponent, exact(stored.max_mantissa), tally.overflows.to_string(), list(stored.scale())];
    Ok(cells.into_iter().chain(mantissas.then(|| list(1.0))).collect())
}

pub fn run(args: Args) -> Result<()> {
    // The numerics are those of a run, so a run's config checks them. The perceptron is the least of these.
    let mut settings = Settings::default();
    settings.set("model", "mlp");
    let config = settings.under(flags::settings(&[&args.numerics, &args.machine])?).resolve()?;
    let format = config.plan().choose(LAYER, args.role).format;
    if args.mantissas && !format.is_flex() {
        return Err(usage(format!(
            "--mantissas needs a flex format, and the role {} is in {format}",
            name_of(&args.role)
        )));
    }
    let engine = train::engine(&config)?;
    let quantizer = Quantizer::new(config.plan(), config.seed, LogOptions::default());
    print(format!(
        "step,exponent,gamma,overflow,values{}\n",
        if args.mantissas { ",mantissas" } else { "" }
    ))?;
    let mut step = 0;
    let mut reader = LineReader::new(args.commas);
    for (number, line) in (1..).zip(input::lines()?) {
        let place = || format!("line {number} of standard input");
        let values = line.and_then(|line| reader.read(&line)).with_context(place)?;
        if !values.is_empty() {
            step += 1;
            let cells = write(&Pass::new(&*engine, &quantizer), args.role, values, args.mantissas)
                .with_context(place)?;
            print(format!("{step},{}\n", cells.join(",")))?;
        }
    }
    Ok(())
}
