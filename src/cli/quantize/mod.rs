//! `flextrain quantize`: tensors in, stored values out.

mod input;
mod patterns;
mod row;

use anyhow::{Context, Result, ensure};

use self::input::{Commas, LineReader};
use self::patterns::PatternReader;
use self::row::{Columns, Writer};
use super::flags::{self, Machine, Numerics};
use super::print;
use crate::config::{Config, Purpose, Settings};
use crate::format::Format;
use crate::nn::Pass;
use crate::quant::{Choice, LayerKind, LogOptions, OperandId, OperandKind, ProductKind, Quantizer, Role};
use crate::support::error::usage;
use crate::support::name_of;
use crate::train;

const EXAMPLES: &str = "\
Each line of standard input (numbers separated by spaces, commas or semicolons, read as float32) is
one write to one site. The output is CSV: step, exponent, gamma, overflow, values. With a block format,
a line is one row of blocks.

Examples:
  printf '1\\n5\\n10\\n' | flextrain quantize --format flex16+5
  flextrain quantize --format flex8+5 --scaling dfxp --mantissas < vectors.txt
  echo 0.1 500 | flextrain quantize --format float8_e4m3fn --saturate --rounding stochastic
  echo 6 0.25 0.75 5 | flextrain quantize --format mxfp4 --scales --bits
  echo 3f800000 c0490fdb | flextrain quantize --format flex8+5 --exponent 13 --read-bits --bits";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    columns: Columns,

    /// Read hexadecimal bit patterns of this format instead of numbers [default: float32]
    #[arg(long, value_name = "F", num_args = 0..=1, default_missing_value = "float32", conflicts_with = "commas")]
    read_bits: Option<Format>,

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

const LAYER: &str = "input";

fn parse_role(typed: &str) -> Result<Role, String> {
    let role = toml::Value::from(typed.to_lowercase()).try_into().ok().filter(|&role| role != Role::Operand);
    role.ok_or_else(|| "name activation, delta, weight, gradient, state or norm".into())
}

/// The operand as which a tensor of this role is cast.
fn operand_of(role: Role) -> OperandId {
    let (product, operand) = match role {
        Role::Weight => (ProductKind::Forward, OperandKind::Weight),
        Role::Delta => (ProductKind::InputGradient, OperandKind::Delta),
        _ => (ProductKind::Forward, OperandKind::Input),
    };
    OperandId { layer_kind: LayerKind::Inner, product, operand }
}

/// What the lines become: an operand in a block format, if the settings name one, and else a stored tensor.
fn choose(config: &Config, role: Role) -> Result<Choice> {
    let rules = config.plan();
    let cast = rules.choose_operand(LAYER, operand_of(role));
    ensure!(
        cast.is_none_or(|choice| choice.block.is_some()),
        usage("`products.format` means nothing for one tensor; give the format as --format")
    );
    if let Some(tiled) = cast.and_then(|choice| choice.block).filter(|block| block.breadth > 1) {
        return Err(usage(format!(
            "{tiled} shares a scale among the rows of a tile, and each line here is cast by itself; give blocks of one \
             row, or cast a matrix by multiplying it with the identity in `flextrain matmul`"
        )));
    }
    Ok(cast.unwrap_or_else(|| rules.choose(LAYER, role)))
}

/// The shift that `--exponent` stands for in this format.
fn held_shift(choice: Choice, exponent: i32) -> Result<i32> {
    let format = choice.format;
    let shifts = format.shifts().ok_or_else(|| {
        usage(format!(
            "--exponent needs a flex format or a float of up to six exponent bits, and {} has no shared exponent",
            choice.named_format()
        ))
    })?;
    let [least, greatest] = [*shifts.end(), *shifts.start()].map(|shift| format.exponent(shift));
    ensure!(
        (least..=greatest).contains(&exponent),
        usage(format!("--exponent is {exponent}, but that of {format} goes from {least} to {greatest}"))
    );
    Ok(format.shift(exponent))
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
    let purpose = Purpose::Site { layer: LAYER, role: args.role, operand: operand_of(args.role) };
    let config = Settings::without_network().under(flags).resolve_for(purpose)?;
    let choice = choose(&config, args.role)?;
    args.columns.check(choice, &name_of(&args.role))?;
    let shift = args.exponent.map(|exponent| held_shift(choice, exponent.into())).transpose()?;
    let patterns =
        args.read_bits.map(|format| PatternReader::new(format, choice.format, shift)).transpose()?;

    let engine = train::engine(&config)?;
    let sites = crate::nn::Sites::from(Quantizer::new(config.plan(), config.seed, LogOptions::default()));
    let pass = Pass::new(&*engine, &sites);
    let name = pass.site(LAYER, "output", args.role);
    let site = match choice.block {
        Some(_) => sites.operand_site(name, operand_of(args.role)),
        None => sites.site(name),
    };
    shift.into_iter().for_each(|shift| site.with(|site| site.hold_shift(shift)));
    let writer = Writer { pass, name, columns: args.columns };

    print(format!("step,{}\n", args.columns.names(choice).join(",")))?;
    let mut step = 0;
    let mut numbers = LineReader::new(args.commas);
    for (number, line) in (1..).zip(input::lines()) {
        let place = || format!("line {number} of standard input");
        let read =
            |line: String| patterns.as_ref().map_or_else(|| numbers.read(&line), |reader| reader.read(&line));
        let values = line.and_then(read).with_context(place)?;
        if !values.is_empty() {
            step += 1;
            print(format!("{step},{}\n", writer.write(values).with_context(place)?.join(",")))?;
        }
    }
    Ok(())
}
