//! A named piece of work, and the hash of its results.

use anyhow::Result;

use super::digest::Digest;
use crate::engine::Engine;

/// Does a case's work, and feeds all of its results to the digest.
type Work = Box<dyn Fn(&dyn Engine, &mut Digest) -> Result<()> + Sync>;

pub struct Case {
    pub(super) name: String,
    work: Work,
}

impl Case {
    pub(super) fn new(
        name: String,
        work: impl Fn(&dyn Engine, &mut Digest) -> Result<()> + Sync + 'static,
    ) -> Self {
        Self { name, work: Box::new(work) }
    }

    pub(super) fn hash(&self, engine: &dyn Engine) -> Result<String> {
        let mut digest = Digest::default();
        (self.work)(engine, &mut digest)?;
        Ok(digest.finish())
    }
}
