//! `flextrain data`: what a data set holds.

use std::fmt::Write as _;

use anyhow::{Result, bail};
use flextrain::internal::data::survey::{SplitSurvey, Survey};

use super::print;

/// Show what a data set holds: form, splits, classes and unreadable images
#[derive(clap::Args)]
#[command(after_help = "Examples:
  flextrain data ~/data/cifar-10-binary.tar.gz
  flextrain data /datasets/imagenet --quick
  flextrain data bedroom_train_lmdb --json")]
pub struct Args {
    /// A data set's folder, its parent or its archive; or synthetic, cifar10, imagenet or lsun
    path: String,
    /// Only list the images, without decoding each one
    #[arg(long)]
    quick: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let mut survey = Survey::of(&args.path)?;
    if !args.json {
        let classes =
            if survey.classes == 0 { "none (no labels)".into() } else { survey.classes.to_string() };
        if let Some(path) = &survey.path {
            print(format!("path        {path}\n"))?;
        }
        print(format!("form        {}\nclasses     {classes}\n", survey.form))?;
        if let Some(names) = survey.some_class_names() {
            print(format!("  names       {names}\n"))?;
        }
    }
    for split in &mut survey.splits {
        if !args.json {
            print(counts(split))?;
        }
        if !args.quick {
            split.decode()?;
        }
        if !args.json {
            print(findings(split)?)?;
        }
    }
    if args.json {
        print(serde_json::to_string_pretty(&survey)? + "\n")?;
    } else if survey.splits.len() == 1 && survey.validation_error.is_none() {
        print("validation  none: enough for the WGAN and FID, but not for a classifier\n")?;
    }
    match survey.validation_error {
        Some(cause) => bail!("cannot use the validation split: {cause}"),
        None => Ok(()),
    }
}

fn counts(split: &SplitSurvey) -> String {
    let per_class = match (split.images_per_class.iter().min(), split.images_per_class.iter().max()) {
        (Some(fewest), Some(most)) if fewest < most => format!(", {fewest} to {most} a class"),
        (Some(each), _) => format!(", {each} a class"),
        _ => String::new(),
    };
    format!("{:<11} {} images{per_class}\n", split.name, split.images)
}

fn findings(split: &SplitSurvey) -> Result<String> {
    let mut text = String::new();
    let Some(decoded) = &split.decoded else { return Ok(text) };
    if let (Some(smallest), Some(largest)) = (decoded.smallest, decoded.largest) {
        let range =
            if smallest == largest { String::new() } else { format!(" to {}×{}", largest.0, largest.1) };
        writeln!(text, "  size        {}×{}{range}", smallest.0, smallest.1)?;
        writeln!(text, "  checksum    {}", decoded.checksum)?;
    }
    let verdict = if decoded.too_many_unreadable { " (more than 1%, which stops a run)" } else { "" };
    writeln!(text, "  unreadable  {}{verdict}", decoded.unreadable.len())?;
    for fault in &decoded.unreadable {
        writeln!(text, "    {}: {}", fault.image, fault.cause)?;
    }
    Ok(text)
}
