//! Image files in folders: a folder for each class, a flat folder with a label list, or no labels at all.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use image::RgbImage;
use sha2::{Digest, Sha256};

use crate::data::decode::{check_file_size, decode, looks_like_image};
use crate::data::labels;
use crate::data::listing::{each_entry, has_ending, has_image_ending, start_of};
use crate::data::store::{Found, Images, Stored, some_of, spaced};
use crate::support::note;

/// A training folder and, beside it, a validation folder.
pub fn open_splits(train: &Path, val: Option<&Path>) -> Result<Found> {
    let files = Files::under(train)?.without_strays();
    let Some((classes, labels)) = files.classes() else {
        let val = val.map(|val| Ok(Files::under(val)?.labelled(None)));
        return Ok(Found { description: UNLABELLED.into(), classes: 0, train: files.labelled(None), val });
    };
    let mut description = String::from("class folders");
    let val = val.map(|val| {
        let files = Files::under(val)?.without_strays();
        let labels = match files.classes() {
            // A lone folder such as `val/images` is no class.
            Some((names, ranks)) if names.len() > 1 || classes.contains(&names[0]) => {
                let indices = labels::indices(&names, &classes)?;
                ranks.iter().map(|&rank| indices[rank as usize]).collect()
            }
            _ => {
                let names: Vec<_> = (0..files.len()).map(|index| files.relative(index)).collect();
                let (labels, list) = labels::for_flat_folder(val, &names, &classes)?;
                description = format!("class folders, with validation labels from {list}");
                labels
            }
        };
        Ok(files.labelled(Some(labels)))
    });
    Ok(Found { description, classes: classes.len(), train: files.labelled(Some(labels)), val })
}

/// Every image under a folder, as one split.
pub fn open_loose(folder: &Path) -> Result<Found> {
    let files = Files::under(folder)?;
    // LSUN's exporter nests its files by the digits of their keys, which are no classes.
    let classes = files.classes().filter(|_| files.relative(0).components().count() <= 3);
    let (description, classes, labels) = match classes {
        Some((names, labels)) => ("class folders", names.len(), Some(labels)),
        None => (UNLABELLED, 0, None),
    };
    Ok(Found { description: description.into(), classes, train: files.labelled(labels), val: None })
}

const UNLABELLED: &str = "image files without labels";

pub fn holds_images(folder: &Path) -> Result<bool> {
    Ok(walk(folder, Path::new(""), &mut Vec::new(), &mut |_| ControlFlow::Break(()))?.is_break())
}

/// Visits the images under `root/below` in sorted order, by their paths from `root`.
fn walk(
    root: &Path,
    below: &Path,
    links: &mut Vec<PathBuf>,
    visit: &mut dyn FnMut(&Path) -> ControlFlow<()>,
) -> Result<ControlFlow<()>> {
    let folder = root.join(below);
    let mut entries: Vec<(OsString, bool)> = Vec::new();
    each_entry(&folder, |name, is_folder| entries.push((name, is_folder)))?;
    entries.sort_unstable();
    for (name, is_folder) in entries {
        let path = below.join(&name);
        let flow = if !is_folder {
            if is_image(&folder, name.as_ref()) { visit(&path) } else { ControlFlow::Continue(()) }
        } else if root.join(&path).is_symlink() {
            // A link to a folder that the walk is already inside would never end.
            let target = root.join(&path).canonicalize()?;
            links.push(folder.canonicalize()?);
            let is_loop = links.iter().any(|passed| passed.starts_with(&target));
            let flow = if is_loop { ControlFlow::Continue(()) } else { walk(root, &path, links, visit)? };
            links.pop();
            flow
        } else {
            walk(root, &path, links, visit)?
        };
        if flow.is_break() {
            return Ok(flow);
        }
    }
    Ok(ControlFlow::Continue(()))
}

/// Opening a million files would take minutes, so a familiar ending is believed until decoding.
fn is_image(folder: &Path, name: &Path) -> bool {
    has_image_ending(name)
        || !has_ending(name, &["xml", "txt", "json", "csv"])
            && start_of(&folder.join(name), 16).is_ok_and(|start| looks_like_image(&start))
}

/// Paths from `root`, end to end in one buffer: a million `PathBuf`s would take twice the memory.
struct Files {
    root: PathBuf,
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Files {
    fn new(root: &Path) -> Self {
        Self { root: root.into(), bytes: Vec::new(), ends: Vec::new() }
    }

    fn under(root: &Path) -> Result<Self> {
        let mut files = Self::new(root);
        let _ = walk(root, Path::new(""), &mut Vec::new(), &mut |path| {
            files.push(path);
            ControlFlow::Continue(())
        })?;
        ensure!(files.len() > 0, "{} holds no images", root.display());
        Ok(files)
    }

    fn push(&mut self, path: &Path) {
        self.bytes.extend_from_slice(path.as_os_str().as_encoded_bytes());
        self.ends.push(self.bytes.len());
    }

    fn encoded(&self, index: usize) -> &[u8] {
        &self.bytes[index.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[index]]
    }

    fn relative(&self, index: usize) -> Cow<'_, Path> {
        #[cfg(unix)]
        return Path::new(<std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(self.encoded(index)))
            .into();
        #[cfg(not(unix))]
        return PathBuf::from(String::from_utf8_lossy(self.encoded(index)).into_owned()).into();
    }

    fn path(&self, index: usize) -> PathBuf {
        self.root.join(self.relative(index))
    }

    /// The folder directly under the root in which an image lies.
    fn class(&self, index: usize) -> Option<&[u8]> {
        let path = self.encoded(index);
        path.iter().position(|&byte| std::path::is_separator(byte.into())).map(|end| &path[..end])
    }

    /// The classes' sorted names and each image's rank among them, if every image has a class.
    fn classes(&self) -> Option<(Vec<String>, Vec<u32>)> {
        let (mut names, mut labels) = (Vec::new(), Vec::with_capacity(self.len()));
        for index in 0..self.len() {
            let class = self.class(index)?;
            if names.last() != Some(&class) {
                names.push(class);
            }
            labels.push(names.len() as u32 - 1);
        }
        Some((names.into_iter().map(|name| String::from_utf8_lossy(name).into_owned()).collect(), labels))
    }

    /// Drops the few images that lie beside class folders instead of in them.
    fn without_strays(self) -> Self {
        let strays: BTreeSet<usize> = (0..self.len()).filter(|&index| self.class(index).is_none()).collect();
        if strays.is_empty() || strays.len() * 10 > self.len() {
            return self;
        }
        let names = some_of(strays.iter().map(|&index| self.name(index)));
        note(format_args!("warning: leaving out what is in no class folder: {names}"));
        let mut files = Self::new(&self.root);
        (0..self.len())
            .filter(|index| !strays.contains(index))
            .for_each(|index| files.push(&self.relative(index)));
        files
    }

    fn labelled(self, labels: Option<Vec<u32>>) -> Stored {
        Stored { images: Box::new(self), labels }
    }
}

impl Images for Files {
    fn len(&self) -> usize {
        self.ends.len()
    }

    fn name(&self, index: usize) -> String {
        self.path(index).display().to_string()
    }

    fn load(&self, index: usize) -> Result<RgbImage> {
        let path = self.path(index);
        check_file_size(fs::metadata(&path)?.len())?;
        decode(&fs::read(path)?)
    }

    fn identify(&self, hash: &mut Sha256) {
        hash.update(&self.bytes);
        for index in spaced(self.len(), 4096) {
            hash.update(fs::metadata(self.path(index)).map_or(0, |file| file.len()).to_le_bytes());
        }
        for index in spaced(self.len(), 64) {
            hash.update(start_of(&self.path(index), 1 << 16).unwrap_or_default());
        }
    }
}
