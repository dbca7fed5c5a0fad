//! The command line. Each command is one file, which turns flags into settings and calls the library.
//!
//! The binary and the Python package both include this module, and with it its allocator.

mod baseline;
mod batch;
mod bench;
mod completions;
mod configs;
mod cost;
mod data;
mod diagnose;
mod eval;
mod fid;
mod flags;
mod formats;
mod layers;
mod matmul;
mod model;
mod narrow;
mod plot;
mod process;
mod quantize;
mod selftest;
mod subject;
mod sweep;
mod train;
mod vectors;

use std::any::TypeId;
use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use flextrain::internal::support::error::exit_status;
use flextrain::internal::support::events::set_fallback_monitor;
use flextrain::internal::support::paths::expand_home;
use flextrain::internal::support::{note, printable, ranks};

use self::process::{MONITOR, allocator};

const EXAMPLES: &str = "\
Examples:
  flextrain sweep quickstart            compare four formats on generated images, in a minute or so
  flextrain resnet --format flex16+5    the paper's ResNet-110 on CIFAR-10
  flextrain plot runs                   figures and a report from any runs

Exit status: 0 done, 1 failed, 2 wrong usage, 3 diverged, 130 interrupted.";

#[derive(Parser)]
#[command(name = "flextrain", version, about, after_help = EXAMPLES, args_override_self = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Model(model::Command),
    /// Train from a config
    #[command(after_help = train::RUN_EXAMPLES)]
    Run(train::RunArgs),
    /// Train every combination in a config's [sweep] table, and compare them
    Sweep(sweep::Args),
    /// Find why a format fails and what fixes it, by trying each role in float32 and the usual remedies
    Diagnose(diagnose::Args),
    /// Find the narrowest formats and accumulator that train as well as the baseline
    Narrow(narrow::Args),
    /// Count a step's multiply-adds, and the bits that it moves and holds
    Cost(cost::Args),
    /// Write a layer's products from a dump as test vectors for $readmemh
    Vectors(vectors::Args),
    /// Evaluate a run's network, an ONNX file or a GPT-2, in its own format or another
    Eval(eval::Args),
    /// Draw figures and a report from the folders of runs or sweeps
    Plot(plot::Args),
    /// Measure the Fréchet Inception distance between two image sets
    Fid(fid::Args),
    /// Store numbers from standard input in a format, and print what they become
    Quantize(quantize::Args),
    /// Multiply two matrices as a chip would: with operands in a format, and sums in an accumulator
    Matmul(matmul::Args),
    /// Time training steps of a paper-size model
    Bench(bench::Args),
    /// Check that this build, on this machine, gives the pinned results
    Selftest(selftest::Args),
    Data(data::Args),
    /// List number formats with their range and precision, accumulators and presets
    Formats(formats::Args),
    /// List the built-in configs, or print one
    Configs(configs::Args),
    /// Print a shell's completion script
    Completions(completions::Args),
}

fn dispatch(command: Command) -> Result<()> {
    // Any other command that is started as several ranks runs in each by itself, as a sweep's shards do.
    if matches!(command, Command::Model(_) | Command::Run(_) | Command::Bench(_)) {
        ranks::join()?;
    }
    // These two compute no tensors, and seldom need the same memory again.
    if !matches!(command, Command::Data(_) | Command::Plot(_)) {
        allocator::keep_freed_pages();
    }
    match command {
        Command::Model(command) => model::run(command),
        Command::Run(args) => train::run_config(args),
        Command::Sweep(args) => sweep::run(args),
        Command::Diagnose(args) => diagnose::run(args),
        Command::Narrow(args) => narrow::run(args),
        Command::Cost(args) => cost::run(args),
        Command::Vectors(args) => vectors::run(args),
        Command::Eval(args) => eval::run(args),
        Command::Plot(args) => plot::run(args),
        Command::Fid(args) => fid::run(args),
        Command::Quantize(args) => quantize::run(args),
        Command::Matmul(args) => matmul::run(args),
        Command::Bench(args) => bench::run(args),
        Command::Selftest(args) => selftest::run(args),
        Command::Data(args) => data::run(args),
        Command::Formats(args) => formats::run(args),
        Command::Configs(args) => configs::run(args),
        Command::Completions(args) => completions::run(args),
    }
}

/// The reader of standard output has seen enough, as `head` soon has.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
struct ReaderLeft;

/// Writes a command's result to standard output, unless another rank does.
fn print(text: impl AsRef<str>) -> Result<()> {
    if !ranks::world().is_first() {
        return Ok(());
    }
    let mut output = io::stdout().lock();
    match output.write_all(printable(text.as_ref()).as_bytes()).and_then(|()| output.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(ReaderLeft.into()),
        outcome => outcome.context("cannot write to standard output"),
    }
}

/// Makes every argument that is a `PathBuf` expand `~`, which a shell does not do in `--out=~/x` or in quotes.
fn expanding_home(command: clap::Command) -> clap::Command {
    let expanding = |arg: clap::Arg| match arg.get_value_parser().type_id() == TypeId::of::<PathBuf>() {
        true => arg.value_parser(PathBufValueParser::new().map(expand_home)),
        false => arg,
    };
    command.mut_args(expanding).mut_subcommands(expanding_home)
}

/// Runs a command line as all that this process does, and returns its exit status.
pub fn main(arguments: Vec<OsString>) -> u8 {
    set_fallback_monitor(MONITOR.clone());
    let matches = expanding_home(Cli::command()).try_get_matches_from(arguments);
    let cli = match matches.and_then(|matches| Cli::from_arg_matches(&matches)) {
        Ok(cli) => cli,
        // The message quotes what was typed, so it takes the way of all other messages.
        Err(error) if error.use_stderr() => {
            note(error.render().to_string().trim_end());
            return 2;
        }
        Err(help) => help.exit(),
    };
    allocator::guard();
    allocator::save_address_space();
    let outcome = dispatch(cli.command);
    let status = match ranks::world().conclude(outcome) {
        Err(error) if !error.is::<ReaderLeft>() => {
            note(format_args!("error: {error:#}"));
            exit_status(&error)
        }
        _ => 0,
    };
    ranks::world().leave(status)
}
