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

/// An error that exits with the status for wrong usage.
pub fn usage(message: impl Into<String>) -> anyhow::Error {
    Stop::Usage(message.into()).into()
}

/// The process's exit status after `error`.
pub fn exit_status(error: &anyhow::Error) -> u8 {
    match error.downcast_ref() {
        Some(Stop::Usage(_)) => 2,
        Some(Stop::Diverged(_)) => 3,
        Some(Stop::Interrupted(_)) => 130,
        None => 1,
    }
}
