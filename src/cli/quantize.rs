//! `flextrain quantize`: tensors in, stored values out.

use std::io::{self, BufRead, Read};

use anyhow::{Context, Result, bail};
use candle_core::DType;

use super::flags::{self, Machine, Numerics};
use super::print;
use crate::config::Settings;
use crate::engine::{Finish, Stored};
use crate::nn::Pass;
use crate::quant::{Quantizer, Role, Watch};
use crate::support::error::usage;
use crate::support::{name_of, text};
use crate::train;

const EXAMPLES: &str = "\
Each line of standard input (numbers separated by spaces or commas, read as float32) is one write to
one site. The output is CSV: step, exponent, gamma, overflow, values.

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

/// Standard input line by line, so that another program can wait for each answer.
fn lines() -> Result<Box<dyn Iterator<Item = Result<String>>>> {
    let mut input = io::stdin().lock();
    let start = input.fill_buf()?;
    if start.iter().take(4).any(|byte| matches!(byte, 0 | 0xfe | 0xff)) {
        // UTF-16, as PowerShell writes it.
        let mut bytes = Vec::new();
        input.read_to_end(&mut bytes)?;
        return Ok(Box::new(
            Vec::from_iter(text::decode(&bytes)?.lines().map(|line| Ok(line.to_owned()))).into_iter(),
        ));
    }
    Ok(Box::new(input.split(b'\n').flat_map(|line| {
        match line.map_err(Into::into).and_then(|line| text::decode(&line)) {
            Ok(line) => Vec::from_iter(
                line.strip_suffix('\n').unwrap_or(&line).split('\n').map(|part| Ok(part.to_owned())),
            ),
            Err(error) => vec![Err(error)],
        }
    })))
}

fn parse_line(line: &str) -> Result<Vec<f32>> {
    if let Some(quoted) = line.split('"').skip(1).step_by(2).find(|quoted| quoted.contains(',')) {
        bail!(
            "the comma in \"{quoted}\" could mark decimals or thousands: write a decimal point and no grouping"
        );
    }
    let words = line
        .split(|c: char| c == ',' || c.is_whitespace())
        .map(|word| word.trim_matches('"'))
        .filter(|word| !word.is_empty());
    let number = |word: &str| {
        let value = word.replace('−', "-").parse();
        value.ok().with_context(|| {
            format!("`{word}` is not a number: write a decimal point, and spaces or commas between numbers")
        })
    };
    words.map(number).collect()
}

/// Exact as a double, and so as a float32 too.
fn exact(value: f64) -> String {
    if value == 0.0 || (1e-5..1e16).contains(&value.abs()) { value.to_string() } else { format!("{value:e}") }
}

/// The cells of one write after `step`.
fn write(pass: &Pass, role: Role, values: Vec<f32>, mantissas: bool) -> Result<Vec<String>> {
    let (engine, shape, name) = (pass.engine, [1, 1, values.len(), 1], pass.site(LAYER, "output", role));
    let input = Stored::from_values(values, shape, engine.device())?;
    let (stored, _) = pass.store(name, Finish::default(), |finish| engine.copy(&input, finish))?;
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
    let (engine, quantizer) =
        (train::engine(&config)?, Quantizer::new(config.plan(), config.seed, Watch::default()));
    print(format!(
        "step,exponent,gamma,overflow,values{}\n",
        if args.mantissas { ",mantissas" } else { "" }
    ))?;
    let mut step = 0;
    for (number, line) in (1..).zip(lines()?) {
        let place = || format!("line {number} of standard input");
        let values = line.and_then(|line| parse_line(&line)).with_context(place)?;
        if !values.is_empty() {
            step += 1;
            let cells = write(&Pass::new(&*engine, &quantizer), args.role, values, args.mantissas)
                .with_context(place)?;
            print(format!("{step},{}\n", cells.join(",")))?;
        }
    }
    Ok(())
}
