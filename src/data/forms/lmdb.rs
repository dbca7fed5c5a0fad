//! An LMDB whose values are encoded images, as LSUN comes.
//!
//! The tree is walked here with plain reads. LMDB's library maps the file and trusts its pages, so a
//! damaged download would end in a signal, and every image read would count as the process's memory.
//! Reading also needs no lock file, which suits read-only mounts.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use image::RgbImage;
use sha2::{Digest, Sha256};

use crate::data::decode::{check_file_size, decode};
use crate::data::store::{Found, Images, StoredSplit, spaced};

const MAGIC: [u8; 4] = 0xbeef_c0de_u32.to_le_bytes();
const NODE_HEADER: usize = 8;
const BRANCH_PAGE: u64 = 1;
const LEAF_PAGE: u64 = 2;
/// A leaf node's flag for a value that has pages of its own.
const BIG_VALUE: u64 = 1;
/// LMDB's own bound on the height of a tree.
const MAX_DEPTH: u64 = 32;
const DAMAGED: &str = "it is damaged; fetch it again";

/// The file formats of LMDB 0.9, in which LSUN was written, and of LMDB 1.0; both for 64-bit machines.
#[derive(Clone, Copy, PartialEq)]
enum Version {
    Old,
    New,
}

impl Version {
    fn of(start: &[u8]) -> Option<Self> {
        [(Self::Old, 1), (Self::New, 3)].into_iter().find_map(|(version, code)| {
            let stamp = start.get(version.page_header()..)?.strip_prefix(&MAGIC)?;
            stamp.starts_with(&[code, 0, 0, 0]).then_some(version)
        })
    }

    /// A header starts with the page's number, and ends with its kind and the bounds of its free space.
    fn page_header(self) -> usize {
        if self == Self::Old { 16 } else { 24 }
    }

    /// Where the offsets within a page count from.
    fn page_base(self) -> usize {
        if self == Self::Old { 0 } else { self.page_header() }
    }

    fn key_alignment(self) -> usize {
        if self == Self::Old { 1 } else { 2 }
    }
}

pub fn has_magic(start: &[u8]) -> bool {
    Version::of(start).is_some()
}

pub fn open(train: &Path, val: Option<&Path>) -> Result<Found> {
    let split = |path: &Path| -> Result<StoredSplit> {
        let database =
            Database::index(path).with_context(|| format!("cannot read the LMDB {}", path.display()))?;
        Ok(StoredSplit { images: Box::new(database), labels: None, faults: Vec::new() })
    };
    Ok(Found::new("LMDB", split(train)?, val.map(split)))
}

/// Where a key and its value lie in the file.
struct Entry {
    key_at: u64,
    value_at: u64,
    value_len: u32,
    key_len: u16,
}

struct Database {
    path: PathBuf,
    file: File,
    file_len: u64,
    entries: Vec<Entry>,
    /// Of every key and the size of its value.
    hash: Sha256,
}

/// The little-endian number of `len` bytes at `at`.
fn number(bytes: &[u8], at: usize, len: usize) -> Result<u64> {
    let bytes = bytes.get(at..at + len).context(DAMAGED)?;
    Ok(bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

/// One of the two pages that start the file, each describing a committed state.
struct Meta {
    version: Version,
    page_size: u64,
    depth: u64,
    entries: u64,
    root: u64,
    transaction: u64,
}

impl Meta {
    const BYTES: usize = 160;

    fn parse(page: &[u8]) -> Result<Self> {
        let version =
            Version::of(page).context("it is damaged, or not from LMDB 0.9 or 1.0 on a 64-bit machine")?;
        let field = |at, len| number(page, version.page_header() + at, len);
        let meta = Self {
            version,
            page_size: field(24, 4)?,
            depth: field(78, 2)?,
            entries: field(104, 8)?,
            root: field(112, 8)?,
            transaction: field(128, 8)?,
        };
        ensure!((512..=1 << 16).contains(&meta.page_size) && meta.depth <= MAX_DEPTH, DAMAGED);
        Ok(meta)
    }
}

impl Database {
    fn index(path: &Path) -> Result<Self> {
        let file = File::open(path)?;
        let file_len = file.metadata()?.len();
        let mut this = Self { path: path.into(), file, file_len, entries: Vec::new(), hash: Sha256::new() };
        let first = Meta::parse(&this.read(0, Meta::BYTES)?)?;
        let second = Meta::parse(&this.read(first.page_size, Meta::BYTES)?)?;
        let meta = if second.transaction > first.transaction { second } else { first };
        ensure!(meta.entries > 0, "it holds no entries");
        // A tree that had more pages than the file would be going round in circles.
        this.walk(&meta, meta.root, meta.depth, &mut (file_len / meta.page_size))?;
        ensure!(this.entries.len() as u64 == meta.entries, DAMAGED);
        Ok(this)
    }

    /// Adds the entries under a page that is `height` levels tall. No page that holds only a value is read.
    fn walk(&mut self, meta: &Meta, page_number: u64, height: u64, pages_left: &mut u64) -> Result<()> {
        let page_at = page_number.saturating_mul(meta.page_size);
        let page = self.read(page_at, meta.page_size as usize)?;
        *pages_left = pages_left.checked_sub(1).context(DAMAGED)?;
        let header = meta.version.page_header();
        let base = meta.version.page_base();
        let kind = if height > 1 { BRANCH_PAGE } else { LEAF_PAGE };
        ensure!(number(&page, 0, 8)? == page_number && number(&page, header - 6, 2)? & kind != 0, DAMAGED);
        // Nodes that overlapped could make one page yield thousands of times its size in keys.
        let mut room = page.len();
        for pointer in (header..base + number(&page, header - 4, 2)? as usize).step_by(2) {
            let node = base + number(&page, pointer, 2)? as usize;
            if kind == BRANCH_PAGE {
                self.walk(meta, number(&page, node, 6)?, height - 1, pages_left)?;
                continue;
            }
            let value_len = number(&page, node, 4)?;
            let flags = number(&page, node + 4, 2)?;
            let key_len = number(&page, node + 6, 2)?;
            ensure!(
                flags <= BIG_VALUE,
                "it has named databases or duplicate keys; expected one image for each key"
            );
            let key = node + NODE_HEADER..node + NODE_HEADER + key_len as usize;
            let after_key = key.start + key.len().next_multiple_of(meta.version.key_alignment());
            let node_end = after_key.saturating_add(if flags == BIG_VALUE { 8 } else { value_len as usize });
            ensure!(node_end <= page.len(), DAMAGED);
            room = room.checked_sub(node_end - node).context(DAMAGED)?;
            let value_at = match flags {
                BIG_VALUE => {
                    number(&page, after_key, 8)?.saturating_mul(meta.page_size).saturating_add(header as u64)
                }
                _ => page_at + after_key as u64,
            };
            self.check_range(value_at, value_len)?;
            let key_at = page_at + key.start as u64;
            self.hash.update(page.get(key).context(DAMAGED)?);
            self.hash.update(value_len.to_le_bytes());
            self.entries.push(Entry {
                key_at,
                value_at,
                value_len: value_len as u32,
                key_len: key_len as u16,
            });
        }
        Ok(())
    }

    fn check_range(&self, at: u64, len: u64) -> Result<()> {
        let end = at.saturating_add(len);
        ensure!(
            end <= self.file_len,
            "it is cut off: it has {} bytes, but needs at least {end}; fetch it again",
            self.file_len
        );
        Ok(())
    }

    fn read(&self, at: u64, len: usize) -> Result<Vec<u8>> {
        self.check_range(at, len as u64)?;
        let mut bytes = vec![0; len];
        self.fill(&mut bytes, at)?;
        Ok(bytes)
    }

    #[cfg(unix)]
    fn fill(&self, bytes: &mut [u8], at: u64) -> io::Result<()> {
        std::os::unix::fs::FileExt::read_exact_at(&self.file, bytes, at)
    }

    #[cfg(not(unix))]
    fn fill(&self, bytes: &mut [u8], at: u64) -> io::Result<()> {
        // Threads must not share a file's position.
        let mut file = File::open(&self.path)?;
        io::Seek::seek(&mut file, io::SeekFrom::Start(at))?;
        io::Read::read_exact(&mut file, bytes)
    }

    fn value(&self, index: usize) -> Result<Vec<u8>> {
        let entry = &self.entries[index];
        check_file_size(entry.value_len.into())?;
        self.read(entry.value_at, entry.value_len as usize)
    }
}

impl Images for Database {
    fn len(&self) -> usize {
        self.entries.len()
    }

    fn name(&self, index: usize) -> String {
        let entry = &self.entries[index];
        let key = self.read(entry.key_at, entry.key_len.into()).unwrap_or_default();
        format!("{}, key {}", self.path.display(), key.escape_ascii())
    }

    fn load(&self, index: usize) -> Result<RgbImage> {
        decode(&self.value(index)?)
    }

    fn identify(&self, hash: &mut Sha256) {
        hash.update(self.hash.clone().finalize());
        spaced(self.len(), 64).for_each(|index| hash.update(self.value(index).unwrap_or_default()));
    }
}
