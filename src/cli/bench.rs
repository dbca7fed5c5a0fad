//! `flextrain bench`: the speed of real training steps.

use std::fmt::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;
use flextrain::internal::models::KINDS;
use flextrain::internal::train;
use flextrain::{BenchOptions, DeviceUse, Exchanges, Timing};

use super::flags::{self, Machine, Numerics, Products, Size};
use super::process::MONITOR;
use super::{model, print};

const EXAMPLES: &str = "\
Examples:
  flextrain bench resnet --format flex16+5
  flextrain bench wgan --format float16 --json
  flextrain bench onnx net.onnx --batch-size 64
  flextrain bench resnet --kernels --isa avx2     where the time goes";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[arg(ignore_case = true, value_parser = PossibleValuesParser::new(KINDS.map(|kind| kind.name)))]
    model: String,

    /// The network's file, for onnx
    file: Option<PathBuf>,

    /// Steps to time; a WGAN's step is five critic steps and a generator step [default: 5, or 200 on a GPU]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    steps: Option<u32>,

    /// Steps before the timed ones [default: 2, or 20 on a GPU, which compiles kernels in its first steps]
    #[arg(long, value_name = "N")]
    warmup: Option<u32>,

    /// Add each kernel's share of the step and of the machine's measured peak
    #[arg(long)]
    kernels: bool,

    /// Print a JSON object
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    size: Size,
    #[command(flatten)]
    numerics: Numerics,
    #[command(flatten)]
    products: Products,
    #[command(flatten)]
    machine: Machine,
}

fn describe(timing: &Timing) -> Result<String> {
    let Timing { model, format, engine, threads, examples, images_per_second, .. } = timing;
    let memory = timing.peak_rss_mib.map_or(String::new(), |mib| format!(", {mib} MiB at most"));
    let mut text = format!(
        "{model} in {format} on generated {examples}, engine {engine}, {threads} threads: {images_per_second:.1} {examples}/s{memory}\n"
    );
    if let Some(Exchanges { ranks, waits_per_step, bytes_per_step, waiting_share, .. }) = timing.exchanges {
        writeln!(
            text,
            "threads and memory are those of each of {ranks} ranks. In a step, the first waits {waits_per_step} times and \
             receives {:.1} MB, which takes {:.1}% of it",
            bytes_per_step as f64 / 1e6,
            100.0 * waiting_share
        )?;
    }
    if let Some(DeviceUse { launches, replayed, gigabytes, host_milliseconds, peak_mib, .. }) = timing.device
    {
        writeln!(
            text,
            "a step has {launches:.0} launches, {replayed:.0} of them replayed; it moves {gigabytes:.2} GB, takes the host \
             {host_milliseconds:.2} ms and uses {peak_mib:.0} MiB of the device"
        )?;
    }
    let Some(breakdown) = &timing.breakdown else { return Ok(text) };
    if let [Some(float), Some(integer)] = breakdown.peak {
        writeln!(
            text,
            "measured peak: {:.0} G multiply-adds/s in float32, {:.0} in int16",
            float / 1e9,
            integer / 1e9
        )?;
    }
    let width = breakdown.kernels.iter().map(|kernel| kernel.name.len()).fold(30, usize::max);
    writeln!(text, "\n{:<width$}{:>9}{:>9}{:>7}{:>9}", "kernel", "of step", "of peak", "GB/s", "serial")?;
    for kernel in &breakdown.kernels {
        let peak = kernel.share_of_peak.map_or(String::new(), |share| format!("{:.0}%", 100.0 * share));
        let traffic = kernel.gigabytes_per_second.map_or(String::new(), |rate| format!("{rate:.0}"));
        let [share, serial] = [kernel.share_of_step, kernel.serial_share].map(|share| 100.0 * share);
        writeln!(text, "{:<width$}{share:>8.1}%{peak:>9}{traffic:>7}{serial:>8.1}%", kernel.name)?;
    }
    writeln!(text, "\nnot shared among threads: {:.1}% of the step", 100.0 * breakdown.serial_share)?;
    Ok(text)
}

pub fn run(args: Args) -> Result<()> {
    let kind = model::kind_named(&args.model).context("there is no such model")?;
    let flags = flags::settings(&[&args.numerics, &args.products, &args.size, &args.machine])?;
    let settings = flags.under(model::naming(kind, args.file.as_deref())?);
    let (warmup, steps) = train::cost::usual_steps(settings.device());
    let options = BenchOptions {
        warmup: args.warmup.map_or(warmup, |warmup| warmup as usize),
        steps: args.steps.map_or(steps, |steps| steps as usize),
        by_kernel: args.kernels,
    };
    let timing = flextrain::bench(settings.into(), options, &MONITOR)?;
    print(if args.json { serde_json::to_string(&timing)? + "\n" } else { describe(&timing)? })
}
