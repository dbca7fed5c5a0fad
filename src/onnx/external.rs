//! Weights that a model keeps in other files. Those must lie in its own folder or in the hub's cache with it, or a
//! model from a stranger could have any file on the machine copied into a run.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use prost::bytes::Bytes;

use super::constants;
use super::printable::printable;
use super::proto::{TensorProto, look_up};

/// `TensorProto.DataLocation.EXTERNAL`.
const EXTERNAL: i32 = 1;

/// Room for two billion float32 weights, which is more than any classifier that trains on one machine.
const MAX_BYTES: u64 = 8 << 30;

/// Refuses anything but a regular file, since opening a pipe could wait for ever.
pub fn length_of(path: &Path) -> Result<u64> {
    let metadata = fs::metadata(path)?;
    ensure!(!metadata.is_dir(), "it is a folder, not a file");
    ensure!(metadata.is_file(), "it is not a regular file");
    Ok(metadata.len())
}

pub fn read_range(path: &Path, offset: u64, length: u64) -> Result<Bytes> {
    ensure!(length <= MAX_BYTES, "it is larger than the limit of {} GiB", MAX_BYTES >> 30);
    let mut file = File::open(path)?;
    file.seek(SeekFrom::Start(offset))?;
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(usize::try_from(length)?).context("it does not fit in memory")?;
    file.take(length).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 == length, "it became shorter while it was read");
    Ok(bytes.into())
}

pub struct WeightFiles {
    folder: PathBuf,
    /// Where the model itself lies, if its path is a link.
    real_folder: Option<PathBuf>,
    /// For each file, how many bytes tensors have taken from it.
    taken: HashMap<PathBuf, u64>,
    total: u64,
}

impl WeightFiles {
    pub fn beside(model: &Path) -> Self {
        let folder = model.parent().filter(|folder| !folder.as_os_str().is_empty());
        let real_folder = model.canonicalize().ok().and_then(|path| Some(path.parent()?.into()));
        Self { folder: folder.unwrap_or(Path::new(".")).into(), real_folder, taken: HashMap::new(), total: 0 }
    }

    /// Moves an external tensor's data into it. Any other tensor stays as it is.
    pub fn load(&mut self, tensor: &mut TensorProto) -> Result<()> {
        if tensor.data_location == EXTERNAL {
            let location = look_up(&tensor.external_data, "location").context("it names no weights file")?;
            let data = self.read(location, tensor);
            tensor.raw_data = data.with_context(|| format!("in the weights file {}", printable(location)))?;
        }
        tensor.data_location = 0;
        tensor.external_data.clear();
        Ok(())
    }

    fn resolve(&self, location: &str) -> Result<PathBuf> {
        const OUTSIDE: &str = "it lies outside the model's folder";
        let goes_down = |part: Component| matches!(part, Component::Normal(_) | Component::CurDir);
        ensure!(
            Path::new(location).components().all(goes_down),
            "{OUTSIDE}; export the model again, with its weights beside it or with external_data=False"
        );
        let path = self.folder.join(location).canonicalize().with_context(|| {
            format!(
                "it must be in {}, beside the model; copy it there under that name",
                self.folder.display()
            )
        })?;
        let folder = self.folder.canonicalize()?;
        // A snapshot's files are links into the `blobs` of its repository, or of the whole cache.
        let repository = folder.ancestors().find(|above| above.ends_with("snapshots")).and_then(Path::parent);
        let mut stores = repository.into_iter().flat_map(|repository| repository.ancestors().take(2));
        let is_in_cache = stores.any(|store| path.starts_with(store.join("blobs")));
        ensure!(
            path.starts_with(&folder) || path.parent() == self.real_folder.as_deref() || is_in_cache,
            "{OUTSIDE}, behind a symbolic link; put a copy of the file in the link's place"
        );
        Ok(path)
    }

    fn read(&mut self, location: &str, tensor: &TensorProto) -> Result<Bytes> {
        let number = |key: &str| {
            let text = look_up(&tensor.external_data, key);
            text.map(str::parse::<u64>)
                .transpose()
                .with_context(|| format!("the tensor's {key} is no number"))
        };
        let needed = constants::byte_length(tensor)?;
        let offset = number("offset")?.unwrap_or(0);
        let length = number("length")?.unwrap_or(needed);
        ensure!(length == needed, "the tensor is given {length} bytes, but its shape needs {needed}");

        let path = self.resolve(location)?;
        let file_length = length_of(&path)?;
        ensure!(
            offset.checked_add(length).is_some_and(|end| end <= file_length),
            "it has {file_length} bytes, but the tensor needs {length} from byte {offset}, so it is cut off or \
             belongs to another model; copy or export both files again"
        );
        let taken = self.taken.entry(path.clone()).or_default();
        *taken += length;
        ensure!(*taken <= file_length, "its tensors overlap; export the model again");
        self.total += length;
        ensure!(self.total <= MAX_BYTES, "the weights are larger than the limit of {} GiB", MAX_BYTES >> 30);
        read_range(&path, offset, length)
    }
}
