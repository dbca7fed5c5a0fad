//! `flextrain selftest`: whether this build, on this machine, gives the pinned results.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use flextrain::internal::config::{Config, Device, EngineKind};
use flextrain::internal::engine::compared::TOLERANCE;
use flextrain::internal::engine::cpu::{self, Isa};
use flextrain::internal::engine::{ARITHMETIC_VERSION, Engine};
use flextrain::internal::selftest::{self, Outcome};
use flextrain::internal::support::name_of;
use flextrain::internal::train;

use super::flags::{self, Machine};
use super::print;

const EXAMPLES: &str = "\
It trains each model for a few steps in several formats, takes large products, rounds the edges of
each kind of format and decodes images. It needs no data and writes no files.

Examples:
  flextrain selftest                    each of this processor's instruction sets, bit for bit
  flextrain selftest --device cuda      a GPU, against the same pins
  flextrain selftest --engine candle    each kernel and format against the tuned engine";

const SUCCESS: &str = "give the pinned bytes";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Print each case's hash, without checking it
    #[arg(long)]
    hashes: bool,

    #[command(flatten)]
    machine: Machine,
}

/// Prints how some cases went, and returns the number that failed.
fn report<T>(subject: &str, outcomes: &[Outcome<T>], success: &str) -> Result<usize> {
    let mut failures = 0;
    for Outcome { name, result } in outcomes {
        if let Err(error) = result {
            print(format!("{subject}: FAILED {name}: {error:#}\n"))?;
            failures += 1;
        }
    }
    print(format!("{subject}: {} of {} cases {success}\n", outcomes.len() - failures, outcomes.len()))?;
    Ok(failures)
}

fn check_pins(config: &Config, chosen: &dyn Engine) -> Result<()> {
    print(format!("arithmetic version {ARITHMETIC_VERSION}; runs here use {}\n", chosen.describe()))?;
    let cases = selftest::engine_cases();
    let has_vectors = |isa| isa != Isa::Portable && cpu::engine(isa).is_some();
    let skips_portable = config.isa == Isa::Auto && Isa::ALL.into_iter().any(has_vectors);
    let mut failures = 0;
    for isa in Isa::ALL.into_iter().filter(|&isa| config.isa == Isa::Auto || config.isa == isa) {
        match cpu::engine(isa) {
            Some(_) if isa == Isa::Portable && skips_portable => print(
                "portable: skipped, since it is slow and runs here do not use it; --isa portable checks it\n",
            )?,
            Some(engine) => {
                failures += report(&name_of(&isa), &selftest::check_pins(&cases, &*engine), SUCCESS)?
            }
            None => print(format!("{}: skipped, since this processor lacks it\n", name_of(&isa)))?,
        }
    }
    failures += report("images", &selftest::check_pins(&selftest::image_cases(), chosen), SUCCESS)?;
    ensure!(
        failures == 0,
        "{failures} checks failed, so runs here may not repeat elsewhere. If one instruction set passed, choose \
         it with --isa; if none did, build again without RUSTFLAGS, and report this output"
    );
    print("passed\n")
}

fn check_device(config: &Config, chosen: &dyn Engine) -> Result<()> {
    print(format!("arithmetic version {ARITHMETIC_VERSION}; runs here use {}\n", chosen.describe()))?;
    let general = selftest::check_device(&selftest::engine_cases(), &|| train::engine(config));
    let mut failures = report("general kernels", &general, SUCCESS)?;
    let open_eager = || train::engine(config).inspect(|engine| engine.specialize_at_once(true));
    let specialized = selftest::check_device(&selftest::specialized_cases(), &open_eager);
    failures += report("specialized kernels in graphs", &specialized, SUCCESS)?;
    ensure!(
        failures == 0,
        "{failures} checks failed, so a fault of {} could pass for a format's. Use --device cpu, and report this output",
        config.device
    );
    print("passed\n")
}

fn compare(candidate: &dyn Engine) -> Result<()> {
    let reference = cpu::engine(Isa::Auto).context("this processor has no tuned engine")?;
    print(format!(
        "{} against {}: stored codes must be equal, and results before rounding may differ by {TOLERANCE:.0e} of a \
         tensor's largest value\n",
        candidate.describe(),
        reference.describe()
    ))?;
    let outcomes = selftest::compare(&selftest::engine_cases(), &*reference, candidate);
    let mut largest_gaps = BTreeMap::new();
    for (kernel, gap) in outcomes.iter().flat_map(|outcome| &outcome.result).flatten() {
        let largest: &mut f64 = largest_gaps.entry(kernel).or_default();
        *largest = largest.max(*gap);
    }
    for (kernel, gap) in largest_gaps {
        print(format!("  {kernel:<20}{}\n", if gap == 0.0 { "equal".into() } else { format!("{gap:.1e}") }))?;
    }
    let failures = report(&candidate.describe(), &outcomes, "agree")?;
    ensure!(
        failures == 0,
        "{failures} checks failed, so a fault of {} could pass for a format's. Use --engine cpu",
        candidate.describe()
    );
    print("passed\n")
}

fn print_hashes(engine: &dyn Engine) -> Result<()> {
    let cases = Vec::from_iter(selftest::engine_cases().into_iter().chain(selftest::image_cases()));
    for Outcome { name, result } in selftest::hashes(&cases, engine) {
        print(format!("{} {name}\n", result.with_context(|| name.clone())?))?;
    }
    Ok(())
}

pub fn run(args: Args) -> Result<()> {
    // The machine's flags are checked as part of a config, and any model will do for that.
    let mut settings = flags::settings(&[&args.machine])?;
    settings.set("model", "mlp");
    let config = &settings.resolve()?;
    train::on_threads(config, || {
        let engine = train::engine(config)?;
        match config.engine {
            _ if args.hashes => print_hashes(&*engine),
            _ if config.device != Device::Cpu => check_device(config, &*engine),
            EngineKind::Cpu => check_pins(config, &*engine),
            EngineKind::Candle => compare(&*engine),
        }
    })
}
