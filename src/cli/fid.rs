//! `flextrain fid`: the Fréchet Inception distance between two image sets.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use flextrain::internal::config::{Device, Settings};
use flextrain::internal::data::{self, Request, Split, View};
use flextrain::internal::engine::Engine;
use flextrain::internal::metrics::fid::{self, STANDARD, Statistics, Weights, WeightsRequest, npz};
use flextrain::internal::models::inception;
use flextrain::internal::support::error::usage;
use flextrain::internal::support::paths::expand_home;
use flextrain::internal::support::progress::Progress;
use flextrain::internal::support::{files, note};
use flextrain::internal::{tensor_files, train};

const EXAMPLES: &str = "\
Examples:
  flextrain fid real/ generated/                      two folders of images
  flextrain fid cifar10 --save cifar.npz              measure a set once...
  flextrain fid cifar.npz generated/ --json           ...and compare with it later
  flextrain fid a/ b/ --dims 192                      fewer features
  flextrain fid a/ b/ --inception F --other-weights   your own weights";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// An image set in any form that --data takes (its training split), or .npz statistics
    a: String,

    /// The set or statistics to compare it with
    #[arg(required_unless_present = "save")]
    b: Option<String>,

    /// Inception-v3's weights, as safetensors or .pth [default: pytorch-fid's, cached or downloaded]
    #[arg(long, value_name = "FILE")]
    inception: Option<PathBuf>,

    /// Let --inception be other weights than pytorch-fid's, whose values cannot be compared with published ones
    #[arg(long)]
    other_weights: bool,

    /// How many features [default: those of the statistics given, else the most that the weights reach]
    #[arg(long, value_name = "64|192|768|2048")]
    dims: Option<usize>,

    /// Use the first N images of each set, evenly from its classes if it is sorted by class
    #[arg(long, value_name = "N")]
    limit: Option<usize>,

    /// Write the statistics of A to this .npz file
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,

    /// Threads to compute with [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,

    /// cpu, cuda, cuda:N or simulator; the result does not depend on it
    #[arg(long, default_value = "cpu")]
    device: Device,

    /// Print an object with `fid`, `dims`, `samples` and `weights`
    #[arg(long)]
    json: bool,
}

enum Input<'a> {
    Statistics(Statistics),
    Images(&'a str, Split),
}

impl Input<'_> {
    fn statistics(&self) -> Option<&Statistics> {
        if let Self::Statistics(statistics) = self { Some(statistics) } else { None }
    }
}

pub fn run(args: Args) -> Result<()> {
    args.dims.map_or(Ok(()), fid::check_dims)?;
    ensure!(args.limit.is_none_or(|limit| limit >= 2), usage("--limit must be at least 2, for a covariance"));
    args.save.as_deref().map_or(Ok(()), check_destination)?;
    if let Some(threads) = args.threads {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads.into());
        pool.build_global().with_context(|| format!("cannot start {threads} threads"))?;
    }
    let engine = engine_on(args.device)?;

    // Both inputs are opened first, so that a slip in the second costs no wait.
    let mut dims = args.dims;
    let mut inputs = Vec::new();
    for source in std::iter::once(&args.a).chain(&args.b) {
        let input = open(source, dims, args.limit)?;
        if let Input::Statistics(statistics) = &input {
            dims = Some(statistics.dims());
        }
        inputs.push(input);
    }

    let request = WeightsRequest {
        file: args.inception.as_deref(),
        dims: args.dims,
        other_weights: args.other_weights,
    };
    let given = Vec::from_iter(inputs.iter().filter_map(Input::statistics));
    let weights = if given.len() < inputs.len() {
        Some(request.load(&request.find()?, given.first().copied(), &*engine)?)
    } else {
        ensure!(
            args.inception.is_none() && args.limit.is_none(),
            usage("--inception and --limit have no effect on statistics; leave them out")
        );
        if let [a, b] = given[..] {
            request.check_same(a.weights.as_deref(), b.weights.as_deref())?;
        }
        None
    };

    let mut measured = Vec::new();
    for input in inputs {
        let statistics = match input {
            Input::Statistics(statistics) => statistics,
            Input::Images(source, images) => {
                measure(source, &images, weights.as_ref().context("images need weights")?, &*engine)?
            }
        };
        if let Some(path) = args.save.as_ref().filter(|_| measured.is_empty()) {
            npz::write(path, &statistics)?;
            note(format_args!("wrote statistics of {} features to {}", statistics.dims(), path.display()));
        }
        measured.push(statistics);
    }
    report(&measured, args.json)
}

fn engine_on(device: Device) -> Result<Box<dyn Engine>> {
    let mut settings = Settings::without_network();
    settings.set("device", device.to_string());
    train::engine(&settings.resolve()?)
}

/// Refuses a place that cannot take the statistics, or holds something else, before the work is done.
fn check_destination(path: &Path) -> Result<()> {
    files::check_replaceable(path, tensor_files::npz::is_ours)?;
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    tempfile::tempfile_in(folder).map(drop).with_context(|| format!("cannot write {}", path.display()))
}

fn open(source: &str, dims: Option<usize>, limit: Option<usize>) -> Result<Input<'_>> {
    let path = expand_home(source);
    if npz::is_statistics(&path) {
        return fid::read_statistics(&path, dims).map(Input::Statistics);
    }
    let view = View::Square(inception::SIDE);
    let request = Request { train_limit: limit, ..Request::new(source, view) };
    let images = match data::open(&request) {
        Ok(dataset) => dataset.train,
        Err(error) if path.is_file() => {
            bail!("{error:#}\nGive a set of images, or as statistics {}", npz::FORM)
        }
        Err(error) => return Err(error),
    };
    ensure!(images.len() >= 2, "{source} holds one image, but a covariance needs at least 2");
    Ok(Input::Images(source, images))
}

fn measure(source: &str, images: &Split, weights: &Weights, engine: &dyn Engine) -> Result<Statistics> {
    let progress = Progress::new(source, 0, images.len() as u64);
    let statistics = fid::measure(&[weights], engine, &mut images.native_images(), progress, &|| Ok(()));
    let statistics = statistics.with_context(|| format!("cannot measure {source}"))?.remove(0);
    Ok(Statistics { weights: Some(weights.name().into()), ..statistics })
}

fn report(measured: &[Statistics], json: bool) -> Result<()> {
    let dims = measured[0].dims();
    let samples = measured.iter().map(|each| each.samples).collect::<Vec<_>>();
    if let Some(&fewest) = samples.iter().flatten().min() {
        fid::warn_of_few_samples(fewest, dims);
    }
    let weights = measured.iter().find_map(|each| each.weights.as_deref());
    let other = weights.filter(|&name| name != STANDARD);
    let label = other.map_or(String::new(), |name| format!(", from the non-standard weights {name}"));
    let line = match measured.get(1).map(|other| measured[0].distance(other)).transpose()? {
        fid if json => {
            serde_json::json!({ "fid": fid, "dims": dims, "samples": samples, "weights": weights })
                .to_string()
        }
        Some(fid) => format!("FID {fid:.6} ({dims} features{label})"),
        None => return Ok(()),
    };
    super::print(line + "\n")
}
