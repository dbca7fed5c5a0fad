//! From a [`Program`] to what a device loads: Rust to CUDA C++ by CubeCL, and on by NVRTC. Neither needs a GPU.
//!
//! A program takes up to a few seconds, so each is compiled once for a process, and kept on disk for later ones.

mod nvrtc;
mod sources;
mod translate;

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Mutex, OnceLock, PoisonError};

use anyhow::{Result, anyhow};
use sha2::{Digest, Sha256};

pub use self::nvrtc::{Image, Nvrtc, Version};
use super::kernels::entry::Program;
use crate::support::{files, hex, machine};

/// CubeCL's translation recurses deeply.
const STACK_BYTES: usize = 64 << 20;

/// What a program is compiled for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Target {
    /// Such as 90, for compute capability 9.0.
    pub capability: u32,
    /// Machine code, which a driver that is older than NVRTC can load too. Otherwise PTX.
    pub is_assembled: bool,
}

impl Target {
    /// Whether a launch can begin before the last one has ended.
    pub fn overlaps_launches(self) -> bool {
        self.capability >= 90
    }
}

pub struct Compiled {
    pub name: String,
    pub image: Image,
    pub nvrtc: Version,
}

/// A program that some thread of this process has compiled, or is compiling.
type Outcome = Arc<OnceLock<Result<Arc<Compiled>, String>>>;
static OUTCOMES: LazyLock<Mutex<HashMap<(Program, Target), Outcome>>> = LazyLock::new(Mutex::default);

pub struct Compiler {
    nvrtc: &'static Nvrtc,
    target: Target,
    /// Where compiled programs are kept, if anywhere.
    folder: Option<PathBuf>,
}

/// A kept file has a byte that tells of spills, the code, and the CRC-32 of those.
fn read_kept(path: &Path) -> Option<Image> {
    let bytes = fs::read(path).ok()?;
    let (contents, checksum) = bytes.split_last_chunk()?;
    let (&spills, code) = contents.split_first()?;
    let is_whole = crc32fast::hash(contents).to_le_bytes() == *checksum;
    is_whole.then(|| Image { code: code.to_vec(), has_spills: spills != 0 })
}

fn keep(path: &Path, image: &Image) -> Result<()> {
    let mut bytes = [&[image.has_spills.into()], &image.code[..]].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    files::replace(path, bytes)
}

impl Compiler {
    pub fn new(target: Target, folder: Option<PathBuf>) -> Result<Self> {
        Ok(Self { nvrtc: Nvrtc::find(None)?, target, folder })
    }

    fn compile_afresh(&self, program: &Program) -> Result<Image> {
        let source = translate::to_cpp(program, self.target)?;
        let image = self.nvrtc.compile(&source, self.target)?;
        // The assembler spills a few registers if that lets two blocks share a multiprocessor.
        if image.has_spills {
            self.nvrtc.compile(&translate::for_one_block(&source), self.target)
        } else {
            Ok(image)
        }
    }

    fn read_or_compile(&self, program: &Program) -> Result<Compiled> {
        let identity = format!("{program:?} {:?} {} {}", self.target, self.nvrtc.version, sources::digest());
        let path = self.folder.as_ref().map(|folder| folder.join(hex(&Sha256::digest(identity)[..16])));
        let image = match path.as_deref().and_then(read_kept) {
            Some(image) => image,
            None => {
                let image = self.compile_afresh(program)?;
                // A folder that cannot be written only costs later runs some time.
                let _ = path.map(|path| keep(&path, &image));
                image
            }
        };
        Ok(Compiled { name: translate::name_of(program), image, nvrtc: self.nvrtc.version })
    }

    fn compile(&self, program: &Program) -> Result<Arc<Compiled>> {
        let key = (program.clone(), self.target);
        let outcome = OUTCOMES.lock().unwrap_or_else(PoisonError::into_inner).entry(key).or_default().clone();
        let compile = || self.read_or_compile(program).map(Arc::new).map_err(|error| format!("{error:#}"));
        let name = || translate::name_of(program);
        outcome
            .get_or_init(compile)
            .clone()
            .map_err(|error| anyhow!("the kernel {} cannot be compiled: {error}", name()))
    }

    /// Compiles them side by side. It leaves the pool's threads alone, which could take up other work that waits for
    /// the caller.
    pub fn compile_all(&self, programs: &[Program]) -> Result<Vec<Arc<Compiled>>> {
        let next = AtomicUsize::new(0);
        let work = || {
            while let Some(program) = programs.get(next.fetch_add(1, Ordering::Relaxed)) {
                let _ = self.compile(program);
            }
        };
        std::thread::scope(|scope| {
            let start =
                |_| std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work).map(drop);
            (0..machine::cores().min(programs.len())).try_for_each(start)
        })?;
        programs.iter().map(|program| self.compile(program)).collect()
    }
}
