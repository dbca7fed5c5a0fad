//! WebDataset's shards: tars in which the files of a sample follow each other, as `KEY.jpg` and `KEY.cls` do.
//!
//! A row is a sample. Indexing reads the headers and the labels, and steps over the images.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use flate2::bufread::MultiGzDecoder;

use super::TableFile;
use super::groups::{Group, Rows, check_group_size};
use crate::data::forms::archive::{GZIP, damage, sample_key};
use crate::data::listing::{has_ending, has_image_ending, is_hidden, start_of};

/// A group is long enough for a disk to read it at full speed, and a window still mixes sixteen of them.
const GROUP_BYTES: u64 = 16 << 20;
const MAX_LABEL_BYTES: u64 = 1 << 20;
const TAR_BLOCK: u64 = 512;

/// Where an image lies in the tar.
#[derive(Clone, Copy)]
struct Span {
    at: u64,
    bytes: u64,
}

#[derive(Default)]
struct Sample {
    key: PathBuf,
    images: Vec<Span>,
    label: Option<i64>,
}

pub fn index(path: &Path) -> Result<TableFile> {
    let is_compressed = start_of(path, 2)? == GZIP;
    let samples = if is_compressed { compressed_samples(path) } else { plain_samples(path) };
    let samples = samples.map_err(|error| anyhow!("it is {}", damage(&error)))?;
    let (samples, imageless): (Vec<_>, Vec<_>) =
        samples.into_iter().partition(|sample| !sample.images.is_empty());
    let further_images = samples.iter().map(|sample| sample.images.len() - 1).sum();

    let spans: Vec<Span> = samples.iter().map(|sample| sample.images[0]).collect();
    // A compressed shard can only be read from its start.
    let share_a_group = |a: &Span, b: &Span| is_compressed || a.at / GROUP_BYTES == b.at / GROUP_BYTES;
    let groups = spans.chunk_by(share_a_group).map(|spans| group(spans.to_vec(), is_compressed));
    let labels = if samples.is_empty() || samples.iter().any(|sample| sample.label.is_some()) {
        Ok(samples.iter().map(|sample| sample.label).collect())
    } else {
        Err("has no KEY.cls with a class's number, or KEY.json with a `label`, beside its images".into())
    };
    Ok(TableFile {
        groups: groups.collect::<Result<_>>()?,
        labels,
        class_names: Vec::new(),
        left_out: vec![(imageless.len(), "imageless sample"), (further_images, "further image file")],
    })
}

fn plain_samples(path: &Path) -> io::Result<Vec<Sample>> {
    let file = File::open(path)?;
    let size = file.metadata()?.len();
    let (samples, end) = samples_in(tar::Archive::new(file).entries_with_seek()?)?;
    // Seeking past the end of a file is no error, and a whole tar ends with empty blocks.
    if end.saturating_add(TAR_BLOCK) > size {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(samples)
}

fn compressed_samples(path: &Path) -> io::Result<Vec<Sample>> {
    let mut archive = tar::Archive::new(MultiGzDecoder::new(BufReader::new(File::open(path)?)));
    let (samples, _) = samples_in(archive.entries()?)?;
    // gzip's checksum comes after tar's last entry.
    io::copy(&mut archive.into_inner(), &mut io::sink())?;
    Ok(samples)
}

/// Also returns where the last member ends.
fn samples_in(entries: tar::Entries<impl Read>) -> io::Result<(Vec<Sample>, u64)> {
    let mut samples: Vec<Sample> = Vec::new();
    let mut end = 0;
    for entry in entries {
        let entry = entry?;
        let span = Span { at: entry.raw_file_position(), bytes: entry.size() };
        end = span.at.saturating_add(span.bytes);
        let member = entry.path()?.into_owned();
        let is_note = member
            .file_name()
            .is_none_or(|name| is_hidden(name) || name.as_encoded_bytes().starts_with(b"__"));
        if is_note || entry.header().entry_type().is_dir() {
            continue;
        }
        let key = sample_key(&member);
        let mut sample =
            samples.pop_if(|last| last.key == key).unwrap_or(Sample { key, ..Sample::default() });
        if has_image_ending(&member) {
            sample.images.push(span);
        } else if has_ending(&member, &["cls", "cls2", "class"]) {
            sample.label = read_text(entry)?.trim().parse().ok();
        } else if has_ending(&member, &["json"]) && sample.label.is_none() {
            let fields: serde_json::Value = serde_json::from_str(&read_text(entry)?).unwrap_or_default();
            sample.label = fields["label"].as_i64();
        }
        samples.push(sample);
    }
    Ok((samples, end))
}

fn read_text(member: impl Read) -> io::Result<String> {
    let mut bytes = Vec::new();
    member.take(MAX_LABEL_BYTES).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into())
}

fn group(spans: Vec<Span>, is_compressed: bool) -> Result<Group> {
    let rows = spans.len();
    let bytes = spans.iter().fold(0u64, |total, span| total.saturating_add(span.bytes));
    check_group_size(rows as u64, bytes)?;
    let read = move |path: &Path| {
        let mut file = BufReader::with_capacity(1 << 20, File::open(path)?);
        if is_compressed {
            return read_spans(MultiGzDecoder::new(file), 0, &spans);
        }
        let at = file.seek(SeekFrom::Start(spans[0].at))?;
        read_spans(file, at, &spans)
    };
    Ok(Group { rows, bytes, stored_bytes: bytes, read: Box::new(read) })
}

/// `tar` stands at the place `at`, which is before all the spans.
fn read_spans(mut tar: impl Read, mut at: u64, spans: &[Span]) -> Result<Rows> {
    let mut rows = Vec::with_capacity(spans.len());
    for span in spans {
        io::copy(&mut tar.by_ref().take(span.at.saturating_sub(at)), &mut io::sink())?;
        let mut image = Vec::with_capacity(span.bytes.min(GROUP_BYTES) as usize);
        tar.by_ref().take(span.bytes).read_to_end(&mut image)?;
        ensure!(image.len() as u64 == span.bytes, "the shard is cut off; fetch it again");
        at = span.at + span.bytes;
        rows.push(Some(image));
    }
    Ok(rows)
}
