//! WebDataset's shards: tars in which the files of a sample follow each other, as `KEY.jpg` and `KEY.cls` do.
//!
//! A row is a sample, and all that follows the key's dot is a field's name. Indexing reads the headers and the labels, and steps over the images.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use flate2::bufread::MultiGzDecoder;

use super::groups::{Group, Rows, Span, TableFile, check_group_size};
use crate::data::entry::{has_image_ending, is_hidden, lower_name, start_of};
use crate::data::forms::archive::{GZIP, damage, sample_key};
use crate::data::store::some_of;

/// A group is long enough for a disk to read it at full speed, and a window still mixes sixteen of them.
const GROUP_BYTES: u64 = 16 << 20;
const MAX_LABEL_BYTES: u64 = 1 << 20;
const TAR_BLOCK: u64 = 512;

/// Each image and label comes with the prefix of its field: `coarse.cls` has `coarse`, and `cls` has none.
#[derive(Default)]
struct Sample {
    key: PathBuf,
    images: Vec<(String, Span)>,
    labels: Vec<(String, Option<i64>)>,
    files: usize,
}

impl Sample {
    fn images<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = Span> + 'a {
        self.images.iter().filter(move |(own, _)| own == prefix).map(|&(_, span)| span)
    }

    fn labels<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = i64> + 'a {
        self.labels.iter().filter(move |(own, _)| own == prefix).filter_map(|&(_, label)| label)
    }

    /// Completes "FILE …". A lone file that is no image or label, such as a README, is no sample.
    fn fault(&self, image_prefix: &str, label_prefix: &str) -> Option<String> {
        let is_note = self.files == 1 && self.images.is_empty() && self.labels.is_empty();
        let what = match self.images(image_prefix).count() {
            0 if !is_note => "no image that flextrain reads; the files of a sample must follow each other",
            2.. => "several images; keep one, or give the others a longer field, such as KEY.mask.png",
            _ if BTreeSet::from_iter(self.labels(label_prefix)).len() > 1 => "labels that disagree; keep one",
            _ => return None,
        };
        Some(format!("has a sample, `{}`, with {what}", self.key.display()))
    }
}

/// The prefix of the fields that are meant: none, or else the `usual` one, or else the only one.
fn meant_prefix<'a>(prefixes: impl Iterator<Item = &'a String>, usual: &str) -> Result<&'a str, String> {
    let prefixes: BTreeSet<&str> = prefixes.map(String::as_str).collect();
    match prefixes.get("").or(prefixes.get(usual)) {
        Some(prefix) => Ok(prefix),
        None if prefixes.len() <= 1 => Ok(prefixes.first().copied().unwrap_or_default()),
        None => Err(format!(
            "has several {usual} fields ({}); a key ends at its first dot, so call the one that is meant KEY.jpg \
             or KEY.cls",
            some_of(prefixes)
        )),
    }
}

pub fn index(path: &Path) -> Result<TableFile> {
    let is_compressed = start_of(path, 2)? == GZIP;
    let samples = if is_compressed { compressed_samples(path) } else { plain_samples(path) };
    let samples = samples.map_err(|error| anyhow!("it is {}", damage(&error)))?;
    let image_prefixes = samples.iter().flat_map(|sample| &sample.images).map(|(prefix, _)| prefix);
    let image_prefix = meant_prefix(image_prefixes, "image").map_err(|cause| anyhow!("it {cause}"))?;
    let label_prefixes = samples.iter().flat_map(|sample| &sample.labels).map(|(prefix, _)| prefix);
    let meant_label = meant_prefix(label_prefixes, "label");
    let label_prefix = meant_label.clone().unwrap_or_default();

    let row =
        |sample: &Sample| Some((sample.images(image_prefix).next()?, sample.labels(label_prefix).next()));
    let (spans, labels): (Vec<Span>, Vec<_>) = samples.iter().filter_map(row).unzip();
    // A compressed shard can only be read from its start.
    let share_a_group = |a: &Span, b: &Span| is_compressed || a.at / GROUP_BYTES == b.at / GROUP_BYTES;
    let groups = spans.chunk_by(share_a_group).map(|spans| group(spans.into(), is_compressed));
    let labels = if labels.is_empty() || labels.iter().any(Option::is_some) {
        Ok(labels)
    } else {
        let absent = "has no KEY.cls with a class's number, or KEY.json with a `label`, beside its images";
        Err(meant_label.err().unwrap_or(absent.into()))
    };
    Ok(TableFile {
        groups: groups.collect::<Result<_>>()?,
        labels,
        class_names: Vec::new(),
        label_prefix: label_prefix.into(),
        fault: samples.iter().find_map(|sample| sample.fault(image_prefix, label_prefix)),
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
        let name = lower_name(&member);
        let Some((key, field)) = name.split_once('.') else { continue };
        let is_metadata = key.starts_with("__") && key.ends_with("__");
        if is_metadata || is_hidden(name.as_ref()) || entry.header().entry_type().is_dir() {
            continue;
        }
        let (prefix, ending) = field.rsplit_once('.').unwrap_or(("", field));
        let prefix = prefix.to_owned();
        let key = sample_key(&member);
        let mut sample =
            samples.pop_if(|last| last.key == key).unwrap_or(Sample { key, ..Sample::default() });
        sample.files += 1;
        match ending {
            _ if has_image_ending(&member) => sample.images.push((prefix, span)),
            "cls" | "cls2" | "class" => sample.labels.push((prefix, read_text(entry)?.trim().parse().ok())),
            "json" => {
                let fields: serde_json::Value = serde_json::from_str(&read_text(entry)?).unwrap_or_default();
                sample.labels.extend(fields["label"].as_i64().map(|label| (prefix, Some(label))));
            }
            _ => {}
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

fn group(spans: Arc<[Span]>, is_compressed: bool) -> Result<Group> {
    let rows = spans.len();
    let bytes = spans.iter().fold(0u64, |total, span| total.saturating_add(span.bytes));
    check_group_size(rows as u64, bytes)?;
    let same_spans = Arc::clone(&spans);
    let locate = move |_: &Path| (!is_compressed).then(|| same_spans.to_vec());
    let read = move |path: &Path| {
        let mut file = BufReader::with_capacity(1 << 20, File::open(path)?);
        if is_compressed {
            return read_spans(MultiGzDecoder::new(file), 0, &spans);
        }
        let at = file.seek(SeekFrom::Start(spans[0].at))?;
        read_spans(file, at, &spans)
    };
    Ok(Group { rows, bytes, stored_bytes: bytes, read: Box::new(read), locate: Box::new(locate) })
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
