//! Targets for the parsers of data sets: pickles, MAT files, LMDBs and label lists.

use std::fs;
use std::hint::black_box;
use std::io::{Read, Write};

use anyhow::{Context, Result};
use flate2::Compression;
use flate2::read::ZlibDecoder;
use flate2::write::ZlibEncoder;
use sha2::{Digest, Sha256};

use super::{fixture, must_name, parts};
use crate::data::forms::lmdb;
use crate::data::{labels, matlab};
use crate::tensor_files::pickle;

pub fn pickle_seeds() -> Result<Vec<Vec<u8>>> {
    let scalars = b"\x80\x02(N\x88K\x01M\x01\x02J\xff\xff\xff\xffI7\nL8L\n\x8a\x01\xffG\0\0\0\0\0\0\0\0t.";
    let shared_list = b"\x80\x02}q\0(U\x04data]q\x01(K\x01K\x02eX\x01\0\0\0bh\x01u.";
    let object = b"\x80\x04\x8c\x01m\x94\x8c\x01n\x93)\x81}bK\x01aC\x04dataK\x02Qs.";
    let encoded_bytes = b"\x80\x02c_codecs\nencode\n\x8c\x02ab\x8c\x06latin1\x86R.";
    Ok(vec![
        scalars.into(),
        shared_list.into(),
        object.into(),
        encoded_bytes.into(),
        fixture("fixtures/data/stream.pickle")?,
    ])
}

pub fn parse_pickle(mut input: &[u8]) -> Result<()> {
    let value = pickle::read(&mut input)?;
    black_box(value.text());
    black_box(value.get("data"));
    Ok(())
}

pub const MAT_HEADER_BYTES: usize = 128;

/// A MAT file's element that holds `contents` compressed.
pub fn compressed_mat_element(contents: &[u8]) -> Result<Vec<u8>> {
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(contents)?;
    let data = encoder.finish()?;
    let tag = [15, data.len() as u32].map(u32::to_le_bytes);
    Ok([tag.as_flattened(), &data].concat())
}

/// The fixture, whose one element is compressed, and the same with that element expanded.
pub fn mat_seeds() -> Result<Vec<Vec<u8>>> {
    let compressed = fixture("fixtures/data/meta.mat")?;
    let mut expanded = compressed[..MAT_HEADER_BYTES].to_vec();
    ZlibDecoder::new(&compressed[MAT_HEADER_BYTES + 8..]).read_to_end(&mut expanded)?;
    Ok(vec![expanded, compressed])
}

/// Reads the file as it is, and with its body compressed.
pub fn parse_mat(input: &[u8]) -> Result<()> {
    if let Some((header, body)) = input.split_at_checked(MAT_HEADER_BYTES) {
        let compressed = [header, &compressed_mat_element(body)?].concat();
        black_box(matlab::synsets(&compressed));
    }
    matlab::synsets(input).context("it has no table")?;
    Ok(())
}

/// A page of LMDB 0.9 with these nodes. The kind is 1 for a branch and 2 for a leaf.
pub fn lmdb_page(size: usize, number: u64, kind: u16, nodes: &[&[u8]]) -> Vec<u8> {
    let mut page = vec![0; size];
    let pointers_end = 16 + 2 * nodes.len() as u16;
    page[..8].copy_from_slice(&number.to_le_bytes());
    page[10..12].copy_from_slice(&kind.to_le_bytes());
    page[12..14].copy_from_slice(&pointers_end.to_le_bytes());
    let mut node_at = size;
    for (index, node) in nodes.iter().enumerate() {
        node_at -= node.len();
        page[node_at..][..node.len()].copy_from_slice(node);
        page[16 + 2 * index..][..2].copy_from_slice(&(node_at as u16).to_le_bytes());
    }
    page
}

/// A file of LMDB 0.9: two meta pages and then `pages`, of which the first is the root.
pub fn lmdb_file(depth: u8, entries: u64, pages: &[Vec<u8>]) -> Vec<u8> {
    let page_size = pages[0].len();
    let mut meta = vec![0; page_size];
    meta[16..24].copy_from_slice(b"\xde\xc0\xef\xbe\x01\0\0\0");
    meta[40..44].copy_from_slice(&(page_size as u32).to_le_bytes());
    meta[94] = depth;
    meta[120..128].copy_from_slice(&entries.to_le_bytes());
    meta[128] = 2;
    [meta.repeat(2), pages.concat()].concat()
}

/// A tree of the smallest pages, where most mutations hit a field, and a real file of each version.
pub fn lmdb_seeds() -> Result<Vec<Vec<u8>>> {
    let small_value = b"\x02\0\0\0\0\0\x02\0k1v1";
    let value_on_page_5 = b"\x10\0\0\0\x01\0\x02\0k2\x05\0\0\0\0\0\0\0";
    let pages = [
        lmdb_page(512, 2, 1, &[&3u64.to_le_bytes(), &4u64.to_le_bytes()]),
        lmdb_page(512, 3, 2, &[small_value]),
        lmdb_page(512, 4, 2, &[value_on_page_5]),
        vec![7; 512],
    ];
    Ok(vec![
        lmdb_file(2, 2, &pages),
        fixture("fixtures/data/lmdb-0/data.mdb")?,
        fixture("fixtures/data/lmdb-1/data.mdb")?,
    ])
}

/// Indexes the file, and reads its keys and values. Decoding the images is the `image` crate's work.
pub fn parse_lmdb(input: &[u8]) -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, input)?;
    let images = must_name(file.path(), lmdb::open(file.path(), None))?.train.images;
    for index in 0..images.len() {
        black_box(images.name(index));
    }
    images.identify(&mut Sha256::new());
    Ok(())
}

/// The files that the parts of an input become.
const LABEL_FILES: [&str; 3] = ["val.txt", "map_clsloc.txt", "synsets.txt"];

pub fn label_seeds() -> Result<Vec<Vec<u8>>> {
    let caffe = b"a.JPEG 0\nb.JPEG 1\n";
    let kaggle = b"ImageId,PredictionString\r\na,n00000001 1 2 3 4\r\nb,n00000002 5 6 7 8\r\n";
    let spreadsheet = b"\xef\xbb\xbf;file;label\n0;\"val/a.jpeg\";1.0\n1;'val\\b.jpeg';0.0\n";
    let devkit = parts::join(&[b"2\n1\n", b"n00000001 1 cat\nn00000002 2 dog\n", b"n00000001 cat\n"]);
    Ok(vec![caffe.into(), kaggle.into(), spreadsheet.into(), devkit])
}

pub fn parse_labels(input: &[u8]) -> Result<()> {
    let root = tempfile::tempdir()?;
    let folder = root.path().join("val");
    fs::create_dir(&folder)?;
    for (name, contents) in LABEL_FILES.into_iter().zip(parts::split(input)) {
        fs::write(root.path().join(name), contents)?;
    }
    let images = ["a.JPEG", "b.JPEG"].map(|name| folder.join(name));
    let classes = ["n00000001", "n00000002"].map(String::from);
    must_name(root.path(), labels::for_flat_folder(&folder, &images, &classes))?;
    Ok(())
}
