//! The two forms that `torch.save` writes. Their pickles are read as data, and nothing in them runs.

use std::collections::HashMap;
use std::io::{Cursor, Read};

use anyhow::{Context, Result, ensure};
use safetensors::Dtype;
use zip::ZipArchive;

use super::pickle::{self, Value};
use super::state_dict::{MAX_BYTES, StateDict, TOO_LARGE, TensorLayout};

/// The number that a legacy file starts with, low byte first.
const MAGIC: [u8; 10] = [0x6c, 0xfc, 0x9c, 0x46, 0xf9, 0x20, 0x6a, 0xa8, 0x50, 0x19];
const MAX_AXES: usize = 16;
const MAX_KEY_BYTES: usize = 1024;
/// A few bytes of a pickle can name a tensor again, and each name takes memory. Real networks have a few thousand.
const MAX_TENSORS: usize = 100_000;
const DAMAGED: &str = "it is cut off or damaged; fetch it again";
const NOT_WEIGHTS: &str = "it is not a plain state dict; write it with torch.save(model.state_dict(), FILE)";
const BIG_ENDIAN: &str = "it was saved on a big-endian machine; convert it to safetensors there";

/// Before PyTorch 1.6: five pickles, then each storage after its count of elements.
pub fn read_legacy(mut bytes: &[u8]) -> Result<StateDict> {
    let mut next = || pickle::read(&mut bytes).context(DAMAGED);
    ensure!(next()? == Value::BigInt(MAGIC.into()), "it is a pickle, but not one that torch.save wrote");
    let _version = next()?;
    let system = next()?;
    let views = views(&next()?)?;
    let keys = next()?;
    ensure!(system.get("little_endian") != Some(&Value::Bool(false)), BIG_ENDIAN);

    let sizes: HashMap<_, _> =
        views.values().map(|view| (&*view.storage, view.element.bitsize() / 8)).collect();
    let mut storages = HashMap::new();
    for key in keys.items().context(DAMAGED)? {
        let key = key.text().context(DAMAGED)?;
        let size = *sizes.get(key).context(NOT_WEIGHTS)?;
        let (count, rest) = bytes.split_first_chunk().context(DAMAGED)?;
        let len = usize::try_from(u64::from_le_bytes(*count)).unwrap_or(usize::MAX).saturating_mul(size);
        let (storage, rest) = rest.split_at_checked(len).context(DAMAGED)?;
        storages.insert(key.to_owned(), storage.to_vec());
        bytes = rest;
    }
    Ok(StateDict { views, storages })
}

/// Since PyTorch 1.6: a zip of one folder, with the pickle in `data.pkl` and the storages under `data/`.
pub fn read_zip(bytes: &[u8]) -> Result<StateDict> {
    let mut archive = ZipArchive::new(Cursor::new(bytes)).context(DAMAGED)?;
    let folder = (archive.file_names().flatten())
        .find_map(|name| Some(name.strip_suffix("/data.pkl")?.to_owned()))
        .context("it is a zip archive, but not one that torch.save wrote")?;
    let has_byte_order = archive.index_for_name(&format!("{folder}/byteorder")).is_some();
    let mut room = MAX_BYTES;
    let mut read = |name: &str| -> Result<Vec<u8>> {
        let entry = archive.by_name(&format!("{folder}/{name}")).context(DAMAGED)?;
        let size = entry.size();
        let mut contents = Vec::new();
        room = room.checked_sub(size).context(TOO_LARGE)?;
        // Asking for one byte more reaches the end, where the checksum is verified.
        ensure!(entry.take(size + 1).read_to_end(&mut contents).context(DAMAGED)? as u64 == size, DAMAGED);
        Ok(contents)
    };
    ensure!(!has_byte_order || read("byteorder")? == b"little", BIG_ENDIAN);
    let views = views(&pickle::read(&mut &read("data.pkl")?[..])?)?;
    let mut storages = HashMap::new();
    for TensorLayout { storage, .. } in views.values() {
        if !storages.contains_key(storage) {
            storages.insert(storage.clone(), read(&format!("data/{storage}"))?);
        }
    }
    Ok(StateDict { views, storages })
}

fn views(root: &Value) -> Result<HashMap<String, TensorLayout>> {
    let root = root.get("state_dict").unwrap_or(root);
    let assigned = root.entries().unwrap_or_default().iter().map(|(key, value)| (key, value));
    // Python 2 hands an OrderedDict its pairs as an argument.
    let given = root.object().and_then(|dict| dict.args.items()?.first()?.items()).unwrap_or_default();
    let given = given.iter().filter_map(|pair| Some((pair.items()?.first()?, pair.items()?.get(1)?)));
    let mut views = HashMap::new();
    for (name, view) in assigned.chain(given).filter_map(|(key, value)| Some((name(key)?, view(value)?))) {
        views.insert(name, view);
        ensure!(
            views.len() <= MAX_TENSORS,
            "it is beyond the limit of {MAX_TENSORS} tensors; save only the network's weights"
        );
    }
    ensure!(!views.is_empty(), NOT_WEIGHTS);
    Ok(views)
}

fn name(key: &Value) -> Option<String> {
    key.text_within(MAX_KEY_BYTES).map(str::to_owned)
}

/// Reads the call that would rebuild a tensor.
fn view(value: &Value) -> Option<TensorLayout> {
    let call = value.object()?;
    match (call.callable.global()?, call.args.items()?) {
        (("torch._utils", "_rebuild_parameter"), [tensor, ..]) => view(tensor),
        (
            ("torch._utils", "_rebuild_tensor" | "_rebuild_tensor_v2"),
            [Value::Persistent(id), offset, shape, strides, ..],
        ) => {
            let ([_, class, key, _device, _len] | [_, class, key, _device, _len, Value::None]) =
                id.items()?
            else {
                return None;
            };
            let count = |value: &Value| usize::try_from(value.int()?).ok();
            let counts = |list: &Value| -> Option<Vec<usize>> {
                list.items().filter(|axes| axes.len() <= MAX_AXES)?.iter().map(count).collect()
            };
            let shape = counts(shape)?;
            let strides = counts(strides)?;
            let (_module, storage_class) = class.global()?;
            let element = element(storage_class)?;
            let view = TensorLayout { storage: name(key)?, element, offset: count(offset)?, shape, strides };
            (view.shape.len() == view.strides.len()).then_some(view)
        }
        _ => None,
    }
}

fn element(storage_class: &str) -> Option<Dtype> {
    Some(match storage_class {
        "DoubleStorage" => Dtype::F64,
        "FloatStorage" => Dtype::F32,
        "HalfStorage" => Dtype::F16,
        "BFloat16Storage" => Dtype::BF16,
        "LongStorage" => Dtype::I64,
        "IntStorage" => Dtype::I32,
        "ShortStorage" => Dtype::I16,
        "CharStorage" => Dtype::I8,
        "ByteStorage" => Dtype::U8,
        "BoolStorage" => Dtype::BOOL,
        _ => return None,
    })
}
