//! Targets for CIFAR's batches, alone and in their archives.

use std::fs;
use std::hint::black_box;
use std::path::Path;

use anyhow::{Result, bail};

use super::{must_name, tars};
use crate::data::forms::archive::{self, Contents};
use crate::data::forms::cifar::{BatchFiles, Set};

const PIXELS: [u8; 3 * 32 * 32] = [7; 3 * 32 * 32];

/// A batch of each set, and an archive.
pub fn binary_seeds() -> Result<Vec<Vec<u8>>> {
    let ten = [&[9][..], &PIXELS].concat();
    let hundred = [&[19, 99][..], &PIXELS].concat();
    let archive = tars::pack(&[("cifar/data_batch_1.bin", &ten), ("cifar/test_batch.bin", &ten)])?;
    Ok(vec![ten.repeat(2), hundred, archive])
}

/// A batch as Python 2 pickles it, and as Python 3 does in protocols 2 and 5.
pub fn python_seeds() -> Result<Vec<Vec<u8>>> {
    let counted_pixels = [&(PIXELS.len() as u32).to_le_bytes()[..], &PIXELS].concat();
    let string = [b"T", &counted_pixels[..]].concat();
    let encoded_text = [b"c_codecs\nencode\nX", &counted_pixels[..], b"U\x06latin1\x86R"].concat();
    let dtype = b"cnumpy\ndtype\nU\x02u1K\0K\x01\x87R";
    let shape = b"K\x01M\0\x0c\x86";
    let reconstructed = |pixels: &[u8]| {
        [&b"cnumpy.core.multiarray\n_reconstruct\n)R(K\x01"[..], shape, dtype, b"\x89", pixels, b"tb"]
            .concat()
    };
    let from_buffer =
        [&b"cnumpy.core.numeric\n_frombuffer\n(B"[..], &counted_pixels, dtype, shape, b"\x8c\x01CtR"]
            .concat();
    let batch = |labels: &[u8], array: &[u8]| [b"\x80\x02}(", labels, b"U\x04data", array, b"u."].concat();
    Ok(vec![
        batch(b"U\x06labels]K\x09a", &reconstructed(&string)),
        batch(b"U\x06labels]K\0a", &reconstructed(&encoded_text)),
        batch(b"U\x0bfine_labels]K\x63a", &from_buffer),
    ])
}

/// Reads a tar as an archive of batches, and any other input as a training batch of either set.
pub fn parse(input: &[u8]) -> Result<()> {
    let found = if archive::is_tar(input) {
        let file = tempfile::NamedTempFile::new()?;
        fs::write(&file, tars::with_checksums(input))?;
        let Contents::Cifar(set) = must_name(file.path(), archive::identify(file.path()))? else {
            bail!("the archive holds no batch");
        };
        must_name(file.path(), archive::open(set, file.path()))?
    } else {
        let read = |set: Set, name: &str| {
            let path = Path::new(name);
            let mut batches = BatchFiles::new(set);
            must_name(path, batches.add(path, Ok(input.to_vec())))?;
            batches.finish(path)
        };
        read(Set::Ten, "data_batch_1").or_else(|_| read(Set::Hundred, "train"))?
    };
    let images = found.train.images;
    let labels = found.train.labels.expect("a batch has labels");
    assert_eq!(labels.len(), images.len());
    assert!(labels.iter().all(|&label| (label as usize) < found.classes), "a label has no class");
    let last = images.len() - 1;
    black_box(images.name(last));
    black_box(images.load(last).expect("every record is an image"));
    Ok(())
}
