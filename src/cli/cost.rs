//! `flextrain cost`: what one step multiplies, moves and holds.

use std::path::{Path, PathBuf};

use anyhow::Result;
use flextrain::internal::config::diagnosis::baseline_config;
use flextrain::internal::config::sweep::folder_name;
use flextrain::internal::report;
use flextrain::internal::support::note;
use flextrain::internal::train::{self, counts::Counts};
use serde_json::json;

use super::print;
use super::subject::Subject;

const EXAMPLES: &str = "\
It trains nothing, and reads data only to count the classes of a --data that you give.

Examples:
  flextrain cost resnet --format flex16+5
  flextrain cost gpt --preset nvfp4 --json
  flextrain cost runs/narrow_resnet_flex16+5/narrowest.toml";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    subject: Subject,
    /// A folder for cost.csv, or a file that ends in .csv [default: runs/cost_MODEL_FORMAT]
    #[arg(long, value_name = "PATH", help_heading = None)]
    out: Option<PathBuf>,
    /// Print the totals as a JSON object, instead of the tables
    #[arg(long, help_heading = None)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let (settings, _) = args.subject.settings()?;
    let config = settings.clone().resolve()?;
    let classes = if settings.has("data") {
        train::cost::classes_in_data(&config)?
    } else {
        config.model.usual_classes()
    };
    let counts = Counts::of(&config, classes)?;
    let in_float32 = Counts::of(&baseline_config(&settings, "float32")?, classes)?;
    let (model, format) = (config.kind.name, config.numerics_name());
    let out =
        args.out.unwrap_or_else(|| Path::new("runs").join(folder_name(&format!("cost_{model}_{format}"))));
    let file = if out.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("csv")) {
        out
    } else {
        out.join("cost.csv")
    };
    report::write_counts(&file, &counts)?;
    if args.json {
        let mut totals = json!(counts.totals());
        totals["model"] = model.into();
        totals["format"] = format.into();
        totals["batch_size"] = config.batch_size.into();
        totals["float32"] = json!(in_float32.totals());
        print(format!("{totals}\n"))?;
    } else {
        let heading = format!(
            "One step of {}, with batches of {} {}",
            config.title(),
            config.batch_size,
            config.model.examples().plural()
        );
        print(report::describe_counts(&heading, &counts, &in_float32))?;
    }
    note(format_args!("wrote {}", file.display()));
    Ok(())
}
