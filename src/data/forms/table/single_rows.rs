//! A table's images one by one, for a shuffle of more rows than fit in memory.
//!
//! An image that lies in its file uncompressed is read from there. The others are first copied to a file
//! without a name in flextrain's cache, which the system removes however the process ends.

use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result};

use super::groups::{PlacedGroup, Span};
use crate::data::cache_dir;
use crate::support::{interrupt, note};

const CANNOT_COPY: &str = "the training images are stored class by class, and cannot be copied to flextrain's cache \
    to be shuffled. Set FLEXTRAIN_CACHE to a folder with room for them, or write the files again in shuffled order";

#[derive(Clone, Copy)]
enum Place {
    InTable(Span),
    InCopy(Span),
}

pub struct SingleRows {
    /// By index in the split. A row that is not wanted, or has no image, has no place.
    places: Vec<Option<Place>>,
    copy: Option<Mutex<File>>,
}

impl SingleRows {
    /// Finds or copies the rows at these ascending `indices`, with one group in memory at a time.
    pub fn of(groups: &[PlacedGroup], mut indices: &[u32]) -> Result<Self> {
        let mut places = vec![None; indices.last().map_or(0, |&last| last as usize + 1)];
        let mut copy = None;
        for placed in groups {
            interrupt::check()?;
            let wanted;
            let end = placed.start + placed.group.rows;
            (wanted, indices) = indices.split_at(indices.partition_point(|&index| (index as usize) < end));
            if wanted.is_empty() {
                continue;
            }
            let wanted = wanted.iter().map(|&index| (index as usize, index as usize - placed.start));
            if let Some(spans) = (placed.group.locate)(&placed.path) {
                wanted.for_each(|(index, row)| places[index] = Some(Place::InTable(spans[row])));
                continue;
            }
            let file = match &mut copy {
                Some(file) => file,
                None => copy.insert(new_copy().context(CANNOT_COPY)?),
            };
            // A damaged group is reported when one of its images is loaded.
            let images = placed.read().unwrap_or_default();
            for (index, row) in wanted {
                let Some(Some(image)) = images.get(row) else { continue };
                let span = Span { at: file.stream_position()?, bytes: image.len() as u64 };
                file.write_all(image).context(CANNOT_COPY)?;
                places[index] = Some(Place::InCopy(span));
            }
        }
        Ok(Self { places, copy: copy.map(Mutex::new) })
    }

    /// The encoded image of a row of the table at `path`, if the row has a place.
    pub fn read(&self, index: usize, path: &Path) -> Option<io::Result<Vec<u8>>> {
        Some(match (*self.places.get(index)?)? {
            Place::InTable(span) => File::open(path).and_then(|mut file| span.read(&mut file)),
            Place::InCopy(span) => {
                span.read(&mut self.copy.as_ref()?.lock().unwrap_or_else(PoisonError::into_inner))
            }
        })
    }
}

fn new_copy() -> Result<File> {
    let folder = cache_dir()?;
    note(format_args!(
        "the training images are stored class by class; copying them to {} for this run, to shuffle them",
        folder.display()
    ));
    fs::create_dir_all(&folder)?;
    Ok(tempfile::tempfile_in(folder)?)
}
