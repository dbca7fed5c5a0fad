//! `flextrain resnet` and the others: one command for each kind of model.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::error::ErrorKind;
use clap::{Arg, ArgAction, ArgMatches, Args as _, FromArgMatches, Subcommand, value_parser};
use flextrain::internal::config::Settings;
use flextrain::internal::models::{Flag, KINDS, ModelKind};
use flextrain::internal::support::error::usage;

use super::{flags, train};

const FILE: &str = "file";

pub struct Command {
    kind: &'static ModelKind,
    file: Option<PathBuf>,
    /// The key of each of the model's own flags that was given, with its path if it takes one.
    own_flags: Vec<(&'static str, Option<PathBuf>)>,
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
    for flag in kind.flags {
        let argument = Arg::new(flag.name).long(flag.name).help(flag.help);
        command = command.arg(match flag.path_name {
            Some(name) => argument.value_name(name).value_parser(value_parser!(PathBuf)),
            None => argument.action(ArgAction::SetTrue),
        });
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
        let given = |flag: &Flag| match flag.path_name {
            Some(_) => matches.get_one(flag.name).cloned().map(|path| (flag.key, Some(path))),
            None => matches.get_flag(flag.name).then_some((flag.key, None)),
        };
        Ok(Self {
            kind,
            file: kind.file.as_ref().and_then(|_| matches.get_one(FILE).cloned()),
            own_flags: kind.flags.iter().filter_map(given).collect(),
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

pub fn run(Command { kind, file, own_flags, args }: Command) -> Result<()> {
    let mut flags = args.flags()?;
    if flags.has("model") {
        return Err(usage("the command names the model, so --set cannot; use `flextrain run` with a config"));
    }
    for (key, path) in own_flags {
        match path {
            Some(path) => flags::add(&mut flags, key, flags::path_text(&path)?)?,
            None => flags::add(&mut flags, key, true)?,
        }
    }
    train::run_model(flags.under(naming(kind, file.as_deref())?), args)
}
