//! CIFAR's Python batches: a pickled dict with a numpy array of pixels and a list of labels.

use std::borrow::Cow;

use anyhow::{Context, Result, ensure};

use crate::tensor_files::pickle::{self, Value};

/// The batch as records of a label byte, from the list called `labels_key`, and `image_bytes` of pixels.
pub fn records(mut bytes: &[u8], labels_key: &str, image_bytes: usize) -> Result<Vec<u8>> {
    let batch = pickle::read(&mut bytes)?;
    let labels = batch.get(labels_key).and_then(Value::items);
    let labels = labels.with_context(|| format!("the pickle has no list of `{labels_key}`"))?;
    let pixels = batch
        .get("data")
        .and_then(array_bytes)
        .context("the pickle's `data` is not a row-major numpy array of uint8")?;
    ensure!(
        pixels.len() == labels.len() * image_bytes,
        "it has {} labels but {} bytes of pixels, not {image_bytes} for each",
        labels.len(),
        pixels.len()
    );
    let mut records = Vec::with_capacity(pixels.len() + labels.len());
    for (label, image) in labels.iter().zip(pixels.chunks_exact(image_bytes)) {
        let label = label.int().and_then(|label| u8::try_from(label).ok());
        records.push(label.with_context(|| format!("its `{labels_key}` are not all plain, small numbers"))?);
        records.extend_from_slice(image);
    }
    Ok(records)
}

/// The bytes of a uint8 array, from the arguments that numpy would have rebuilt it with.
fn array_bytes(array: &Value) -> Option<Cow<'_, [u8]>> {
    let array = array.object()?;
    let (bytes, dtype) =
        match (array.callable.global()?.1, array.state.as_ref().unwrap_or(&array.args).items()?) {
            ("_reconstruct", [_, _, dtype, column_major, bytes]) if column_major.int() == Some(0) => {
                (bytes, dtype)
            }
            ("_frombuffer", [bytes, dtype, _, order]) if order.text() == Some("C") => (bytes, dtype),
            _ => return None,
        };
    if dtype.object()?.args.items()?.first()?.text()? != "u1" {
        return None;
    }
    match bytes {
        Value::Bytes(bytes) => Some(Cow::Borrowed(bytes.as_slice())),
        // Python 3 writes bytes for Python 2 as `_codecs.encode(text, "latin1")`.
        encoded => {
            let text = encoded.object()?.args.items()?.first()?.text()?;
            text.chars().map(|letter| u8::try_from(letter).ok()).collect::<Option<_>>().map(Cow::Owned)
        }
    }
}
