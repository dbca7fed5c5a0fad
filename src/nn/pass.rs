//! One use of a network: the engine that it runs on, its sites, and the ranks that share its batch.

use anyhow::Result;

use super::dump::Dump;
use super::sites::Sites;
use crate::engine::{Engine, QTensor, Sums};
use crate::quant::{Role, SharedSite, SiteName};
use crate::support::ranks::{ALONE, Ranks};

/// A stored tensor, with the per-channel sums that its kernel took if it was asked for any.
#[derive(Clone)]
pub struct Reduced {
    pub tensor: QTensor,
    pub sums: Option<Sums>,
}

/// One use of a network, such as the critic's pass over real images. Each use has sites of its own.
#[derive(Clone, Copy)]
pub struct Pass<'a> {
    pub engine: &'a dyn Engine,
    pub sites: &'a Sites,
    /// Empty for a network's only use.
    pub usage: &'a str,
    /// Where to keep every stored tensor, if this step is dumped.
    pub dump: Option<&'a Dump>,
    /// Those that divide the batch. This process has only its own share of each activation and delta.
    pub ranks: &'a Ranks,
    /// Those of the run, even where this pass is undivided. Reports of earlier passes are joined over them.
    pub(super) all_ranks: &'a Ranks,
}

impl<'a> Pass<'a> {
    pub fn new(engine: &'a dyn Engine, sites: &'a Sites) -> Self {
        Self { engine, sites, usage: "", dump: None, ranks: &ALONE, all_ranks: &ALONE }
    }

    /// The same pass with other sites, such as an evaluation's, and no dump.
    pub fn with_sites(self, sites: &'a Sites) -> Self {
        Self { sites, dump: None, ..self }
    }

    pub fn with_usage(self, usage: &'a str) -> Self {
        Self { usage, ..self }
    }

    pub fn with_dump(self, dump: Option<&'a Dump>) -> Self {
        Self { dump, ..self }
    }

    /// The same pass, over a batch that these ranks divide.
    pub fn among(self, ranks: &'a Ranks) -> Self {
        Self { ranks, all_ranks: ranks, ..self }
    }

    /// The same pass, for tensors that every rank holds whole.
    pub fn undivided(self) -> Self {
        Self { ranks: &ALONE, ..self }
    }

    /// The same pass for a batch of so many images, which each rank takes whole if they cannot be shared equally.
    pub fn over(self, images: usize) -> Self {
        if images.is_multiple_of(self.ranks.count()) { self } else { self.undivided() }
    }

    /// How many of something the whole batch has, if this rank's share has `count`.
    pub fn whole_count(&self, count: usize) -> usize {
        count * self.ranks.count()
    }

    pub fn site<'n>(&self, layer: &'n str, tensor: &'n str, role: Role) -> SiteName<'n>
    where
        'a: 'n,
    {
        SiteName { layer, tensor, part: "", usage: self.usage, role }
    }

    /// Tells `site` of its last write. Only a site that is written twice in a step waits here.
    pub fn settle(&self, site: &SharedSite) -> Result<()> {
        if site.with(|site| site.awaits_report()) { self.flush() } else { Ok(()) }
    }
}
