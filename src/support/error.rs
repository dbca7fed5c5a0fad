//! The errors that have an exit status of their own, and the form in which callers get any error.

use std::fmt;

use super::secrets;

/// Why a command ended early.
#[derive(Debug, thiserror::Error)]
pub enum Stop {
    /// A flag or setting is wrong.
    #[error("{0}")]
    Usage(String),
    /// A value stopped being finite.
    #[error("diverged: {0}")]
    Diverged(String),
    /// The caller asked for a stop.
    #[error("interrupted: {0}")]
    Interrupted(String),
}

impl Stop {
    /// The one that `error` comes from, even if it has passed through the public API since.
    pub fn within(error: &anyhow::Error) -> Option<&Self> {
        error
            .downcast_ref::<Error>()
            .map_or_else(|| error.downcast_ref(), |public| Self::within(&public.cause().0))
    }

    /// The inverse of [`exit_status`].
    pub fn with_status(status: u8, reason: String) -> Option<Self> {
        let kinds = [Self::Usage, Self::Diverged, Self::Interrupted];
        kinds.into_iter().map(|kind| kind(reason.clone())).find(|stop| stop.status() == status)
    }

    fn status(&self) -> u8 {
        match self {
            Self::Usage(_) => 2,
            Self::Diverged(_) => 3,
            Self::Interrupted(_) => 130,
        }
    }

    /// The message, without the word for its kind.
    pub fn reason(&self) -> String {
        let (Self::Usage(reason) | Self::Diverged(reason) | Self::Interrupted(reason)) = self;
        reason.clone()
    }
}

/// An error that exits with the status for wrong usage.
pub fn usage(message: impl Into<String>) -> anyhow::Error {
    Stop::Usage(message.into()).into()
}

/// The process's exit status after `error`.
pub fn exit_status(error: &anyhow::Error) -> u8 {
    Stop::within(error).map_or(1, Stop::status)
}

/// Why a call failed. It is displayed as the command line's message.
#[deny(missing_docs)]
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting or an argument is wrong, or asks for more memory than there is.
    #[error("{0}")]
    Usage(Cause),
    /// A value stopped being finite, or the loss blew up. For a format under test, this is a result.
    #[error("{0}")]
    Diverged(Cause),
    /// The monitor's stop flag was set.
    #[error("{0}")]
    Interrupted(Cause),
    /// The system could not read or write a file or a connection.
    #[error("{0}")]
    Io(Cause),
    /// Anything else, such as a damaged checkpoint.
    #[error("{0}")]
    Failed(Cause),
}

impl Error {
    #[doc(hidden)]
    pub fn of(error: anyhow::Error) -> Self {
        let kind = match Stop::within(&error) {
            Some(Stop::Usage(_)) => Self::Usage,
            Some(Stop::Diverged(_)) => Self::Diverged,
            Some(Stop::Interrupted(_)) => Self::Interrupted,
            None if matches!(error.downcast_ref(), Some(Self::Io(_))) => Self::Io,
            None if error.chain().any(|cause| cause.is::<std::io::Error>()) => Self::Io,
            None => Self::Failed,
        };
        kind(Cause(error))
    }

    fn cause(&self) -> &Cause {
        match self {
            Self::Usage(cause)
            | Self::Diverged(cause)
            | Self::Interrupted(cause)
            | Self::Io(cause)
            | Self::Failed(cause) => cause,
        }
    }
}

/// What went wrong, in words for the user. An address in it has no password.
pub struct Cause(anyhow::Error);

impl fmt::Display for Cause {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&secrets::hidden(&format!("{:#}", self.0)))
    }
}

impl fmt::Debug for Cause {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{:?}", self.to_string())
    }
}
