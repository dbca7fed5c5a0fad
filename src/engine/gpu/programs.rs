//! Choosing the programs that run a segment's levels.
//!
//! Anything can run at once on the general kernels, of which there are few. Work that comes back step after step gets
//! programs of its own, with its shapes and formats as constants. Either gives the same bits.

use std::hash::{BuildHasher, Hash};

use anyhow::Result;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::compile::Compiler;
use super::device::{Device, KernelId};
use super::kernels::Kind;
use super::kernels::entry::{Body, FusedJob, Program};
use super::schedule::{Job, Level};

/// A level with more jobs than this, such as an update of all parameters, has a launch for each kind of job.
pub const MOST_FUSED_JOBS: usize = 8;
/// Work is *hot* once it has come before so many different reads, each within [`LONGEST_GAP`] reads of the last.
const SIGHTINGS: u32 = 5;
const LONGEST_GAP: u64 = 32;
/// A shorter segment is never hot. Those come when the host waits at every kernel, as it does in a first step.
const FEWEST_LEVELS: usize = 4;

/// Whether some work will come back.
#[derive(Clone, Copy, PartialEq)]
pub enum Recurs {
    No,
    Maybe,
    Yes,
}

/// The jobs of one launch.
pub struct Group<'a> {
    pub level: &'a Level,
    pub jobs: Vec<&'a Job>,
    pub is_fused: bool,
    /// Tells programs apart. It is quicker to make than one.
    signature: Vec<u32>,
    is_specialized: bool,
}

impl Group<'_> {
    /// The fixed words on which all the jobs agree.
    fn common_words(&self) -> Vec<Option<u32>> {
        let first = self.level.fixed_words(self.jobs[0]);
        let mut differences = vec![0; first.len()];
        for job in &self.jobs[1..] {
            for ((difference, word), first) in
                differences.iter_mut().zip(self.level.fixed_words(job)).zip(first)
            {
                *difference |= word ^ first;
            }
        }
        first.iter().zip(differences).map(|(&word, difference)| (difference == 0).then_some(word)).collect()
    }

    fn program(&self) -> Program {
        let fused = |job: &&Job| FusedJob {
            body: Body {
                kind: job.work.kind,
                known: self.level.fixed_words(job).iter().copied().map(Some).collect(),
            },
            blocks: job.work.blocks as u32,
            words: self.level.record(job).len(),
        };
        if self.is_fused {
            return Program::Fused(self.jobs.iter().map(fused).collect());
        }
        let known = if self.is_specialized { self.common_words() } else { Vec::new() };
        Program::Batch(Body { kind: self.jobs[0].work.kind, known })
    }
}

struct Sighting {
    last_read: u64,
    count: u32,
}

pub struct Programs {
    compiler: Compiler,
    /// By their groups' signatures.
    loaded: FxHashMap<Vec<u32>, KernelId>,
    /// Signatures name a kind by its place here.
    kinds: Vec<Kind>,
    /// By the work's hash.
    sightings: FxHashMap<u64, Sighting>,
    /// How many times the host has waited.
    reads: u64,
}

impl Programs {
    pub fn new(compiler: Compiler) -> Self {
        let (loaded, kinds, sightings) = Default::default();
        Self { compiler, loaded, kinds, sightings, reads: 0 }
    }

    pub fn count_read(&mut self) {
        self.reads += 1;
        if self.reads.is_multiple_of(LONGEST_GAP) {
            self.sightings.retain(|_, sighting| {
                sighting.count >= SIGHTINGS || sighting.last_read + LONGEST_GAP >= self.reads
            });
        }
    }

    fn is_hot(&mut self, work: impl Hash) -> bool {
        let new = Sighting { last_read: self.reads, count: 1 };
        let sighting = self.sightings.entry(FxBuildHasher.hash_one(work)).or_insert(new);
        if sighting.count < SIGHTINGS && sighting.last_read != self.reads {
            sighting.count =
                if sighting.last_read + LONGEST_GAP >= self.reads { sighting.count + 1 } else { 1 };
            sighting.last_read = self.reads;
        }
        sighting.count >= SIGHTINGS
    }

    fn number_of(&mut self, kind: Kind) -> u32 {
        let known = self.kinds.iter().position(|&known| known == kind);
        known.unwrap_or_else(|| {
            self.kinds.push(kind);
            self.kinds.len() - 1
        }) as u32
    }

    /// A whole level as one launch, if it is small enough.
    fn fused<'a>(&mut self, level: &'a Level) -> Option<Group<'a>> {
        if level.jobs.len() > MOST_FUSED_JOBS {
            return None;
        }
        let mut signature = Vec::with_capacity(256);
        signature.push(level.jobs.len() as u32);
        for job in &level.jobs {
            signature.extend([self.number_of(job.work.kind), job.work.blocks as u32]);
            signature.extend(level.fixed_words(job));
        }
        Some(Group {
            level,
            jobs: level.jobs.iter().collect(),
            is_fused: true,
            signature,
            is_specialized: true,
        })
    }

    /// A level's jobs of one kind as one launch.
    fn batch<'a>(&mut self, level: &'a Level, kind: Kind, recurs: Recurs) -> Group<'a> {
        let jobs = level.jobs.iter().filter(|job| job.work.kind == kind).collect();
        let mut group = Group {
            level,
            jobs,
            is_fused: false,
            signature: vec![0, self.number_of(kind)],
            is_specialized: false,
        };
        if recurs != Recurs::No && level.jobs.len() > MOST_FUSED_JOBS {
            let common =
                group.common_words().into_iter().flat_map(|word| [word.is_some().into(), word.unwrap_or(0)]);
            let signature = Vec::from_iter(group.signature.iter().copied().chain(common));
            if recurs == Recurs::Yes || self.is_hot(&signature) {
                group = Group { signature, is_specialized: true, ..group };
            }
        }
        group
    }

    /// The launches of these levels, and whether they are hot.
    pub fn group<'a>(&mut self, levels: &'a [Level], recurs: Recurs) -> (Vec<Group<'a>>, bool) {
        let fused = Vec::from_iter(levels.iter().map(|level| self.fused(level)));
        let signatures =
            Vec::from_iter(fused.iter().map(|group| group.as_ref().map(|group| &group.signature)));
        let is_long =
            recurs != Recurs::No && levels.len() >= FEWEST_LEVELS && signatures.iter().all(Option::is_some);
        let is_hot = recurs == Recurs::Yes || (is_long && self.is_hot(signatures));

        let mut groups = Vec::with_capacity(levels.len());
        for (level, fused) in levels.iter().zip(fused) {
            if let Some(fused) = fused.filter(|group| is_hot || self.loaded.contains_key(&group.signature)) {
                groups.push(fused);
                continue;
            }
            let first = groups.len();
            for job in &level.jobs {
                if groups[first..].iter().all(|group| group.jobs[0].work.kind != job.work.kind) {
                    groups.push(self.batch(level, job.work.kind, recurs));
                }
            }
        }
        (groups, is_hot)
    }

    /// Each group's kernel. Those that the device lacks are compiled and loaded.
    pub fn kernels(&mut self, device: &mut dyn Device, groups: &[Group]) -> Result<Vec<KernelId>> {
        if let Some(kernels) = groups.iter().map(|group| self.loaded.get(&group.signature).copied()).collect()
        {
            return Ok(kernels);
        }
        let mut missing =
            Vec::from_iter(groups.iter().filter(|group| !self.loaded.contains_key(&group.signature)));
        missing.sort_by_key(|group| &group.signature);
        missing.dedup_by_key(|group| &group.signature);
        let programs = Vec::from_iter(missing.iter().map(|group| group.program()));
        for (group, compiled) in missing.into_iter().zip(self.compiler.compile_all(&programs)?) {
            self.loaded.insert(group.signature.clone(), device.load(&compiled)?);
        }
        Ok(groups.iter().map(|group| self.loaded[&group.signature]).collect())
    }
}
