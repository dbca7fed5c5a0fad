//! The index of a table's file: its groups of rows, and how each is read.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};

const MAX_GROUP_BYTES: u64 = 4 << 30;
pub const MAX_ROWS: usize = 1 << 30;

/// Each row's encoded image, if it has one.
pub type Rows = Vec<Option<Vec<u8>>>;

type ReadRows = Box<dyn Fn(&Path) -> Result<Rows> + Send + Sync>;
type LocateRows = Box<dyn Fn(&Path) -> Option<Vec<Span>> + Send + Sync>;

/// One file's index.
pub struct TableFile {
    pub groups: Vec<Group>,
    /// Each row's label as the file has it, or why it has none.
    pub labels: Result<Vec<Option<i64>>, String>,
    /// Empty unless the file names its classes.
    pub class_names: Vec<String>,
    /// For a shard whose labels are in a field such as `coarse.cls`, that field's prefix.
    pub label_prefix: String,
    /// Completes "FILE …" with how it is incomplete or contradicts itself.
    pub fault: Option<String>,
}

/// Rows that follow each other in one file.
pub struct Group {
    pub rows: usize,
    /// Of the images, in memory.
    pub bytes: u64,
    /// Of the images, in the file.
    pub stored_bytes: u64,
    /// Reads the rows from the file at the path that it is given.
    pub read: ReadRows,
    /// Says where each image lies in that file, if they lie there uncompressed.
    pub locate: LocateRows,
}

/// Where an image lies in a file.
#[derive(Clone, Copy)]
pub struct Span {
    pub at: u64,
    pub bytes: u64,
}

impl Span {
    pub fn read(self, file: &mut File) -> io::Result<Vec<u8>> {
        let mut image = vec![0; self.bytes as usize];
        file.seek(SeekFrom::Start(self.at))?;
        file.read_exact(&mut image)?;
        Ok(image)
    }
}

/// Refuses a group before anything is allocated for it.
pub fn check_group_size(rows: u64, bytes: u64) -> Result<()> {
    ensure!(rows <= MAX_ROWS as u64, "it has more rows than the limit of {MAX_ROWS}");
    ensure!(
        bytes <= MAX_GROUP_BYTES,
        "a group of rows is beyond the limit of 4 GiB; write the file again with fewer rows to a group"
    );
    Ok(())
}

/// The parquet and Arrow crates panic on some damaged files.
pub fn guarded<T>(read: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(read)).unwrap_or_else(|_| Err(anyhow!("it is damaged; fetch it again")))
}

pub struct PlacedGroup {
    pub group: Group,
    pub path: Arc<Path>,
    /// The index of its first row in the split, and in its file.
    pub start: usize,
    pub start_in_file: usize,
}

impl PlacedGroup {
    pub fn read(&self) -> Result<Rows> {
        guarded(|| (self.group.read)(&self.path))
    }
}
