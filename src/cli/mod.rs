//! One file per command: flags in, a config out.

mod data;
mod fid;
mod plot;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::support::error::exit_status;

#[derive(Parser)]
#[command(name = "flextrain", version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Draw figures and a report from the folders of runs or sweeps
    Plot(plot::Args),
    Data(data::Args),
    /// Measure the Fréchet Inception distance between two image sets
    Fid(fid::Args),
}

fn dispatch(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Plot(args) => plot::run(args),
        Command::Data(args) => data::run(args),
        Command::Fid(args) => fid::run(args),
    }
}

/// Runs the command line of this process and returns its exit status.
pub fn main() -> ExitCode {
    match dispatch(Cli::parse().command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            crate::support::note(format_args!("error: {error:#}"));
            ExitCode::from(exit_status(&error))
        }
    }
}
