//! A run's CSV files. They only grow, and a checkpoint marks how much of each it vouches for.

use std::collections::BTreeMap;
use std::fs::{File, OpenOptions};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::site_columns::{
    PRODUCT_COLUMNS, TALLY_COLUMNS, TRACE_COLUMNS, product_cells, tally_cells, trace_cells,
};
use crate::quant::{Quantizer, Site};
use crate::support::events::{EvaluationMetrics, StepMetrics};
use crate::support::{files, name_of};

pub const TRAIN: &str = "train.csv";
pub const EVAL: &str = "eval.csv";
const TENSORS: &str = "tensors.csv";
const HISTOGRAMS: &str = "histograms.csv";
const TRACE: &str = "trace.csv";
const ACCUMULATORS: &str = "accumulators.csv";
pub const FILES: [&str; 6] = [TRAIN, EVAL, TENSORS, HISTOGRAMS, TRACE, ACCUMULATORS];

/// Whether `text` begins as the log of this name does, in any release.
pub fn is_header_of(name: &str, text: &str) -> bool {
    let starts: &[&str] = match name {
        TRAIN => &["step,epoch,learning_rate,loss", "step,epoch,critic_steps,wasserstein"],
        EVAL => &["epoch,step,train_loss,val_loss,top1_error", "epoch,step,fid,fid_dims"],
        TENSORS => &["epoch,site,role,format,writes"],
        HISTOGRAMS => &["epoch,site,role,log2,count"],
        TRACE => &["step,site,role,exponent"],
        ACCUMULATORS => &["epoch,product,"],
        _ => &[],
    };
    starts.iter().any(|start| text.starts_with(start))
}

/// The values in one column of a log, as far as they can be read.
pub fn column<T: FromStr>(path: &Path, name: &str) -> Vec<T> {
    let read = || {
        let mut reader = csv::Reader::from_path(path).ok()?;
        let index = reader.headers().ok()?.iter().position(|header| header == name)?;
        let rows = reader.into_records().map_while(Result::ok);
        Some(rows.filter_map(|row| row.get(index)?.parse().ok()).collect())
    };
    read().unwrap_or_default()
}

/// Which of the files that not every run has this one does have.
#[derive(Clone, Copy)]
pub struct OptionalLogs {
    pub trace: bool,
    pub accumulators: bool,
}

/// The length of a file and the CRC-32 of its bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LogPosition {
    bytes: u64,
    crc32: u32,
}

impl LogPosition {
    fn extend(&mut self, bytes: &[u8]) {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.crc32);
        hasher.update(bytes);
        *self = Self { bytes: self.bytes + bytes.len() as u64, crc32: hasher.finalize() };
    }

    /// Of the first `len` bytes of a file.
    fn of_file(path: &Path, len: u64) -> io::Result<Self> {
        let mut reader = BufReader::new(File::open(path)?.take(len));
        let mut mark = Self::default();
        loop {
            let bytes = reader.fill_buf()?;
            let count = bytes.len();
            if count == 0 {
                return Ok(mark);
            }
            mark.extend(bytes);
            reader.consume(count);
        }
    }
}

struct Log {
    file: File,
    mark: LogPosition,
    /// Those in its header. A file that an earlier release began has fewer than a row has cells, and goes on so.
    columns: usize,
}

fn header_columns(path: &Path) -> Result<usize> {
    Ok(csv::Reader::from_path(path)?.headers()?.len())
}

/// The default is for a rank that does not write the folder. It has no files, and drops all rows.
#[derive(Default)]
pub struct Logs {
    folder: PathBuf,
    files: BTreeMap<&'static str, Log>,
    train_columns: Vec<&'static str>,
    eval_columns: Vec<&'static str>,
}

impl Logs {
    /// Fails if a file no longer begins with what a checkpoint marked.
    pub fn verify(folder: &Path, marks: &BTreeMap<String, LogPosition>) -> Result<()> {
        for (path, mark) in marks.iter().map(|(name, mark)| (folder.join(name), mark)) {
            ensure!(
                LogPosition::of_file(&path, mark.bytes).ok() == Some(*mark),
                "{} was changed or removed after the checkpoint was written, so the run cannot go on. Put back \
                 the original, or move it away and start again with --overwrite",
                path.display()
            );
        }
        Ok(())
    }

    /// Opens the files, cut back to their `marks`. Those without a mark start with their header, in place of
    /// any file that `is_ours`.
    pub fn open(
        folder: &Path,
        marks: &BTreeMap<String, LogPosition>,
        [train, eval]: [&[&'static str]; 2],
        optional: OptionalLogs,
        is_ours: fn(&Path) -> bool,
    ) -> Result<Self> {
        let train_columns = [&["step", "epoch"], train].concat();
        let eval_columns = [&["epoch", "step"], eval].concat();
        let headers = [
            train_columns.clone(),
            eval_columns.clone(),
            [&["epoch", "site", "role", "format"][..], &TALLY_COLUMNS, &["step"]].concat(),
            vec!["epoch", "site", "role", "log2", "count", "step"],
            [&["step", "site", "role"][..], &TRACE_COLUMNS].concat(),
            [&["epoch", "product"][..], &PRODUCT_COLUMNS, &["step"]].concat(),
        ];
        let is_kept = |name: &str| match name {
            TRACE => optional.trace,
            ACCUMULATORS => optional.accumulators,
            _ => true,
        };
        let mut logs =
            Self { folder: folder.to_owned(), files: BTreeMap::new(), train_columns, eval_columns };
        for (name, header) in FILES.into_iter().zip(headers).filter(|(name, _)| is_kept(name)) {
            let path = folder.join(name);
            let mark = marks.get(name).copied().unwrap_or_default();
            if mark.bytes == 0 {
                files::check_replaceable(&path, is_ours)?;
            }
            let open = || -> io::Result<File> {
                // Not opened for appending, because Windows could then not cut it.
                let mut file = OpenOptions::new().create(true).write(true).truncate(false).open(&path)?;
                file.set_len(mark.bytes)?;
                file.seek(SeekFrom::Start(mark.bytes))?;
                Ok(file)
            };
            let file = open().with_context(|| format!("cannot write {}", path.display()))?;
            let columns = if mark.bytes == 0 { header.len() } else { header_columns(&path)? };
            logs.files.insert(name, Log { file, mark, columns });
            if mark.bytes == 0 {
                logs.append(name, [header.into_iter().map(str::to_owned).collect()])?;
            }
        }
        Ok(logs)
    }

    pub fn append_step(&mut self, metrics: &StepMetrics) -> Result<()> {
        self.append(TRAIN, [metrics.cells(&self.train_columns)])
    }

    pub fn append_evaluation(&mut self, metrics: &EvaluationMetrics) -> Result<()> {
        self.append(EVAL, [metrics.cells(&self.eval_columns)])
    }

    fn append(&mut self, name: &str, rows: impl IntoIterator<Item = Vec<String>>) -> Result<()> {
        if self.files.is_empty() {
            return Ok(());
        }
        let Log { file, mark, columns } = self.files.get_mut(name).context("this run keeps no such log")?;
        let mut writer = csv::Writer::from_writer(Vec::new());
        rows.into_iter().try_for_each(|row| writer.write_record(row.iter().take(*columns)))?;
        let bytes = writer.into_inner()?;
        mark.extend(&bytes);
        file.write_all(&bytes).with_context(|| format!("cannot write {}", self.folder.join(name).display()))
    }

    /// Puts the files on disk, and returns their marks for a checkpoint.
    pub fn sync(&self) -> Result<BTreeMap<String, LogPosition>> {
        let sync = |(name, Log { file, mark, .. }): (&&str, &Log)| {
            files::sync(file)
                .with_context(|| format!("cannot write {}", self.folder.join(name).display()))?;
            Ok((name.to_string(), *mark))
        };
        self.files.iter().map(sync).collect()
    }

    /// Writes what the traced sites have recorded since the last call.
    pub fn append_trace(&mut self, quantizer: &Quantizer, step: u64) -> Result<()> {
        if !quantizer.is_tracing() {
            return Ok(());
        }
        let rows = quantizer.collect(|site| {
            let writes = site.trace.as_mut().map(std::mem::take).unwrap_or_default();
            Vec::from_iter(writes.iter().map(|write| row(step, site, trace_cells(write))))
        });
        self.append(TRACE, rows)
    }

    /// Writes the sites' and the products' statistics as those up to `step`, in `epoch`, and starts them afresh.
    pub fn append_tallies(&mut self, quantizer: &Quantizer, epoch: u64, step: u64) -> Result<()> {
        let with_step = |row: Vec<String>| [row, vec![step.to_string()]].concat();
        let mut bins = Vec::new();
        let rows = quantizer.collect(|site| {
            let tally = std::mem::take(&mut site.state.tally);
            let zeros = (tally.zeros > 0).then(|| [String::new(), tally.zeros.to_string()]);
            let counts = tally.histogram.iter().map(|(log2, count)| [log2.to_string(), count.to_string()]);
            bins.extend(zeros.into_iter().chain(counts).map(|cells| row(epoch, site, cells)));
            (tally.writes > 0).then(|| {
                row(
                    epoch,
                    site,
                    [site.choice.named_format().to_string()]
                        .into_iter()
                        .chain(tally_cells(&tally, site.choice.format)),
                )
            })
        });
        self.append(TENSORS, rows.into_iter().map(with_step))?;
        self.append(HISTOGRAMS, bins.into_iter().map(with_step))?;

        let products = std::mem::take(&mut *quantizer.product_tallies());
        if !self.files.contains_key(ACCUMULATORS) {
            return Ok(());
        }
        let product_row =
            |(name, tally)| [epoch.to_string(), name].into_iter().chain(product_cells(&tally)).collect();
        self.append(ACCUMULATORS, products.into_iter().map(product_row).map(with_step))
    }
}

fn row(time: u64, site: &Site, cells: impl IntoIterator<Item = String>) -> Vec<String> {
    [time.to_string(), site.name.clone(), name_of(&site.role)].into_iter().chain(cells).collect()
}
