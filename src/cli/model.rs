//! `flextrain resnet` and the others: one command for each kind of model.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::error::ErrorKind;
use clap::{Arg, ArgAction, ArgMatches, Args as _, FromArgMatches, Subcommand, value_parser};

use super::{flags, train};
use crate::config::Settings;
use crate::models::{KINDS, ModelKind};
use crate::support::error::usage;

const FILE: &str = "file";

pub struct Command {
    kind: &'static ModelKind,
    file: Option<PathBuf>,
    /// The keys of the model's switches that were given.
    switched_on: Vec<&'static str>,
    args: train::Args,
}

pub fn kind_named(name: &str) -> Option<&'static ModelKind> {
    KINDS.into_iter().find(|kind| kind.name.eq_ignore_ascii_case(name))
}

fn describe(kind: &'static ModelKind) -> clap::Command {
    let mut command = clap::Command::new(kind.name);
    if let Some(file) = &kind.file {
        let argument = Arg::new(FILE).value_name("FILE").help(file.help).value_parser(value_parser!(PathBuf));
        command = command.arg(argument.required_unless_present("resume"));
    }
    for switch in kind.switches {
        command =
            command.arg(Arg::new(switch.flag).long(switch.flag).help(switch.help).action(ArgAction::SetTrue));
    }
    train::Args::augment_args(command).about(kind.about).after_help(kind.examples)
}

impl Subcommand for Command {
    fn augment_subcommands(command: clap::Command) -> clap::Command {
        command.subcommands(KINDS.map(describe))
    }

    fn augment_subcommands_for_update(command: clap::Command) -> clap::Command {
        Self::augment_subcommands(command)
    }

    fn has_subcommand(name: &str) -> bool {
        KINDS.iter().any(|kind| kind.name == name)
    }
}

impl FromArgMatches for Command {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let chosen = matches.subcommand().and_then(|(name, matches)| Some((kind_named(name)?, matches)));
        let (kind, matches) = chosen.ok_or_else(|| clap::Error::new(ErrorKind::InvalidSubcommand))?;
        let given = kind.switches.iter().filter(|switch| matches.get_flag(switch.flag));
        Ok(Self {
            kind,
            file: kind.file.as_ref().and_then(|_| matches.get_one(FILE).cloned()),
            switched_on: given.map(|switch| switch.key).collect(),
            args: train::Args::from_arg_matches(matches)?,
        })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}

/// The settings that name a model and its file.
pub fn naming(kind: &ModelKind, file: Option<&Path>) -> Result<Settings> {
    let mut settings = Settings::default();
    settings.set("model", kind.name);
    match (&kind.file, file) {
        (Some(argument), Some(file)) => settings.set(argument.key, flags::path_text(file)?),
        (None, Some(file)) => {
            return Err(usage(format!(
                "{} is built in, and takes no file; leave out {}",
                kind.name,
                file.display()
            )));
        }
        (_, None) => {}
    }
    Ok(settings)
}

pub fn run(Command { kind, file, switched_on, args }: Command) -> Result<()> {
    let mut flags = args.flags()?;
    if flags.has("model") {
        return Err(usage("the command names the model, so --set cannot; use `flextrain run` with a config"));
    }
    switched_on.into_iter().for_each(|key| flags.set(key, true));
    train::run_model(kind, flags.under(naming(kind, file.as_deref())?), args)
}
