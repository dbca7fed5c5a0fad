//! Hugging Face's parquet files: a column of encoded images, and perhaps one of labels.
//!
//! A row can only be read with the rest of its row group, so the groups used last stay in memory.

use std::collections::{BTreeSet, VecDeque};
use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use anyhow::{Context, Result, anyhow, bail, ensure};
use image::RgbImage;
use parquet::basic::Type;
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::{ByteArray, ByteArrayType, DataType, Int32Type, Int64Type};
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaDataReader};
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::schema::types::SchemaDescriptor;
use sha2::{Digest, Sha256};

use crate::data::decode::decode;
use crate::data::labels::lacking;
use crate::data::listing::start_of;
use crate::data::store::{Blocks, Found, Images, Stored, some_of, spaced};

/// A split of up to this size is shuffled as a whole, and a larger one in windows of this size.
/// It is fixed, because the order of the images must not depend on the machine.
const WINDOW_BYTES: u64 = 256 << 20;
const MAX_GROUP_BYTES: i64 = 4 << 30;
const MAX_ROWS: usize = 1 << 30;
const MAX_CLASSES: i64 = 1 << 20;

pub fn open(train: &[PathBuf], val: &[PathBuf]) -> Result<Found> {
    let train = split(train, WINDOW_BYTES)?;
    let known: BTreeSet<u32> = train.labels.iter().flatten().copied().collect();
    let val = val.first().map(|first| {
        let mut val = split(val, WINDOW_BYTES)?;
        if known.is_empty() {
            val.labels = None;
            return Ok(val);
        }
        let labels = val
            .labels
            .as_ref()
            .with_context(|| format!("{} has missing or negative labels", first.display()))?;
        let unknown: BTreeSet<_> = labels.iter().filter(|label| !known.contains(label)).collect();
        if unknown.is_empty() { Ok(val) } else { Err(lacking(unknown)) }
    });
    Ok(Found {
        description: "parquet".into(),
        classes: known.last().map_or(0, |&last| last as usize + 1),
        train,
        val,
    })
}

pub fn split(files: &[PathBuf], window: u64) -> Result<Stored> {
    let mut table = Table { groups: Vec::new(), len: 0, window, cache: Mutex::default() };
    let mut labels = Some(Vec::new());
    for path in files {
        guarded(|| table.add(path, &mut labels))
            .with_context(|| format!("cannot read the parquet file {}", path.display()))?;
    }
    ensure!(table.len > 0, "there are no rows in {}", some_of(files.iter().map(|path| path.display())));
    Ok(Stored { images: Box::new(table), labels })
}

/// The parquet crate panics on some damaged files.
fn guarded<T>(read: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(read)).unwrap_or_else(|_| Err(anyhow!("it is damaged; fetch it again")))
}

struct Group {
    path: Arc<Path>,
    images: ColumnChunkMetaData,
    rows: usize,
    /// The index of its first row in the split, and in its file.
    start: usize,
    start_in_file: usize,
}

impl Group {
    fn bytes(&self) -> u64 {
        self.images.uncompressed_size() as u64
    }
}

/// A group's images, or why they cannot be had. Threads that want the same group wait for one read.
type Loaded = Arc<OnceLock<Result<Vec<Option<ByteArray>>, String>>>;

struct Table {
    groups: Vec<Group>,
    len: usize,
    window: u64,
    /// Groups by number, the latest used first.
    cache: Mutex<VecDeque<(usize, Loaded)>>,
}

impl Table {
    /// Appends a file's groups and labels. One row without a label leaves the split without labels.
    fn add(&mut self, path: &Path, labels: &mut Option<Vec<u32>>) -> Result<()> {
        ensure!(
            !start_of(path, 24)?.starts_with(b"version https://git-lfs"),
            "it is only a Git LFS pointer; run `git lfs pull`"
        );
        let file = Arc::new(File::open(path)?);
        let metadata = ParquetMetaDataReader::new()
            .parse_and_finish(&*file)
            .map_err(|error| anyhow!("it is cut off or damaged ({error}); fetch it again"))?;
        let (image_column, label_column) = columns(metadata.file_metadata().schema_descr())?;
        let (path, first): (Arc<Path>, _) = (path.into(), self.len);
        for group in metadata.row_groups().iter().filter(|group| group.num_rows() > 0) {
            let (images, rows) = (group.column(image_column).clone(), group.num_rows() as usize);
            ensure!(rows <= MAX_ROWS - self.len, "it takes the split beyond the limit of {MAX_ROWS} rows");
            ensure!(
                (0..=MAX_GROUP_BYTES).contains(&images.uncompressed_size()),
                "a row group is beyond the limit of 4 GiB; write the file again with a smaller `row_group_size`"
            );
            let more =
                label_column.map(|column| read_labels(&file, group.column(column), rows)).transpose()?;
            match (labels.as_mut(), more.flatten()) {
                (Some(labels), Some(more)) => labels.extend(more),
                _ => *labels = None,
            }
            self.groups.push(Group {
                path: Arc::clone(&path),
                images,
                rows,
                start: self.len,
                start_in_file: self.len - first,
            });
            self.len += rows;
        }
        Ok(())
    }

    fn group_of(&self, index: usize) -> usize {
        self.groups.partition_point(|group| group.start <= index) - 1
    }

    fn cached(&self, number: usize) -> Loaded {
        let mut cache = self.cache.lock().unwrap_or_else(PoisonError::into_inner);
        let place = cache.iter().position(|(known, _)| *known == number);
        let loaded =
            place.and_then(|place| cache.remove(place)).map_or_else(Loaded::default, |(_, loaded)| loaded);
        cache.push_front((number, Arc::clone(&loaded)));
        if place.is_none() {
            // A little more than a window, and two groups at least, since threads straddle a window's end.
            let mut held = 0;
            let fitting = cache.iter().take_while(|(number, _)| {
                held += self.groups[*number].bytes();
                held <= self.window + self.window / 4
            });
            let keep = fitting.count().max(2);
            cache.truncate(keep);
        }
        loaded
    }
}

impl Images for Table {
    fn len(&self) -> usize {
        self.len
    }

    fn name(&self, index: usize) -> String {
        let group = &self.groups[self.group_of(index)];
        format!("{}, row {}", group.path.display(), group.start_in_file + index - group.start + 1)
    }

    fn load(&self, index: usize) -> Result<RgbImage> {
        let number = self.group_of(index);
        let (group, loaded) = (&self.groups[number], self.cached(number));
        let rows = loaded.get_or_init(|| {
            guarded(|| {
                read_column::<ByteArrayType>(&Arc::new(File::open(&group.path)?), &group.images, group.rows)
            })
            .map_err(|error| format!("cannot read its row group: {error}"))
        });
        let rows = rows.as_ref().map_err(|cause| anyhow!("{cause}"))?;
        decode(rows[index - group.start].as_ref().context("the row holds no image bytes")?.data())
    }

    fn identify(&self, hash: &mut Sha256) {
        for group in &self.groups {
            hash.update(
                [group.rows as u64, group.bytes(), group.images.compressed_size() as u64]
                    .map(u64::to_le_bytes)
                    .as_flattened(),
            );
        }
        for number in spaced(self.groups.len(), 16) {
            hash.update(start_of(&self.groups[number].path, 1 << 16).unwrap_or_default());
        }
    }

    fn blocks(&self) -> Option<Blocks> {
        let runs: Vec<_> = self.groups.iter().map(|group| (group.start, group.bytes())).collect();
        (runs.iter().map(|run| run.1).sum::<u64>() > self.window)
            .then_some(Blocks { runs, window: self.window })
    }
}

/// The places of the image column and of the label column.
fn columns(schema: &SchemaDescriptor) -> Result<(usize, Option<usize>)> {
    let paths: Vec<_> = schema.columns().iter().map(|column| column.path().string()).collect();
    let find = |types: &[Type], wanted: &dyn Fn(&str) -> bool| {
        (0..paths.len()).find(|&place| {
            let column = schema.column(place);
            column.max_rep_level() == 0 && types.contains(&column.physical_type()) && wanted(&paths[place])
        })
    };
    let named =
        |types: &[Type], names: &[&str]| names.iter().find_map(|name| find(types, &|path| path == *name));
    let images = named(&[Type::BYTE_ARRAY], &["image.bytes", "img.bytes", "image", "img"])
        .or_else(|| find(&[Type::BYTE_ARRAY], &|path| path.ends_with(".bytes")));
    let Some(images) = images else {
        bail!("it has no `image` or `img` column of encoded images, only: {}", some_of(&paths))
    };
    Ok((images, named(&[Type::INT64, Type::INT32], &["label", "labels", "fine_label"])))
}

/// `None` if any is missing or negative, which is how Hugging Face marks secret test labels.
fn read_labels(file: &Arc<File>, column: &ColumnChunkMetaData, rows: usize) -> Result<Option<Vec<u32>>> {
    let labels = match column.column_type() {
        Type::INT32 => read_column::<Int32Type>(file, column, rows)?
            .into_iter()
            .map(|label| label.map(i64::from))
            .collect(),
        _ => read_column::<Int64Type>(file, column, rows)?,
    };
    if let Some(label) = labels.iter().flatten().find(|&&label| label >= MAX_CLASSES) {
        bail!("the label {label} is beyond the limit of {MAX_CLASSES} classes; number the classes from 0");
    }
    Ok(labels.into_iter().map(|label| u32::try_from(label?).ok()).collect())
}

/// One value or null for each row of a group.
fn read_column<T: DataType>(
    file: &Arc<File>,
    column: &ColumnChunkMetaData,
    rows: usize,
) -> Result<Vec<Option<T::T>>> {
    let pages = SerializedPageReader::new(Arc::clone(file), column, rows, None)?;
    let mut reader = ColumnReaderImpl::<T>::new(column.column_descr_ptr(), Box::new(pages));
    let (mut levels, mut values) = (Vec::new(), Vec::new());
    let (read, ..) = reader.read_records(rows, Some(&mut levels), None, &mut values)?;
    ensure!(read == rows, "a row group has {read} of its {rows} rows; fetch it again");
    // A column that cannot be null has no levels.
    let present = column.column_descr().max_def_level();
    levels.resize(rows, present);
    let mut values = values.into_iter();
    Ok(levels.into_iter().map(|level| if level == present { values.next() } else { None }).collect())
}
