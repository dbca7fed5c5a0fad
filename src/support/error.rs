//! The errors that have an exit status of their own. Any other error exits with 1.

/// Why a command ended early.
#[derive(Debug, thiserror::Error)]
pub enum Stop {
    /// A flag or setting is wrong.
    #[error("{0}")]
    Usage(String),
    /// A value stopped being finite.
    #[error("diverged: {0}")]
    Diverged(String),
    /// A signal asked the process to end.
    #[error("interrupted: {0}")]
    Interrupted(String),
}

impl Stop {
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
    error.downcast_ref().map_or(1, Stop::status)
}
