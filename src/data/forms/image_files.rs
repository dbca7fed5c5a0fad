//! The image files under one folder, and what else was found among them.

use std::borrow::Cow;
use std::fs;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use image::RgbImage;
use rayon::prelude::*;
use sha2::{Digest, Sha256};

use super::archive::{self, Contents};
use crate::data::decode::{MAX_FILE_BYTES, check_file_size, decode};
use crate::data::entry::{
    Entry, EntryKind, has_ending, has_image_ending, has_text_ending, lower_name, start_of,
};
use crate::data::kind::Kind;
use crate::data::listing::entries;
use crate::data::store::{CHECKED_BYTES, Images, StoredSplit, some_of, spaced};
use crate::support::counted;

/// The most files of a split that are read for its fingerprint.
const MAX_CHECKED_FILES: usize = 1 << 16;
/// Images with these endings cannot be decoded, and must not be passed over as if they were notes.
const UNREAD_IMAGES: [&str; 8] = ["avif", "heic", "heif", "jxl", "jp2", "exr", "qoi", "dcm"];

pub fn holds_images(folder: &Path) -> Result<bool> {
    let mut stop_at_the_first = |_: &Path| ControlFlow::Break(());
    Ok(Walk::new(folder, &mut stop_at_the_first).through(Path::new(""))?.is_break())
}

/// Visits the images under a folder in sorted order, by their paths from it.
struct Walk<'a> {
    root: &'a Path,
    visit: &'a mut dyn FnMut(&Path) -> ControlFlow<()>,
    /// The folders from which the walk followed a link to get to where it is.
    links: Vec<PathBuf>,
    /// The first sign that the folder holds images which the walk cannot visit.
    fault: Option<String>,
}

impl<'a> Walk<'a> {
    fn new(root: &'a Path, visit: &'a mut dyn FnMut(&Path) -> ControlFlow<()>) -> Self {
        Self { root, visit, links: Vec::new(), fault: None }
    }

    fn through(&mut self, below: &Path) -> Result<ControlFlow<()>> {
        let folder = self.root.join(below);
        let mut entries = entries(&folder)?;
        entries.sort_unstable();
        for Entry { name, kind } in entries {
            let path = below.join(&name);
            let flow = match kind {
                EntryKind::Folder => self.enter(&folder, &path)?,
                _ if self.is_image(&folder, name.as_ref(), kind) => (self.visit)(&path),
                _ => ControlFlow::Continue(()),
            };
            if flow.is_break() {
                return Ok(flow);
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn enter(&mut self, from: &Path, below: &Path) -> Result<ControlFlow<()>> {
        let folder = self.root.join(below);
        if !folder.is_symlink() {
            return self.through(below);
        }
        // A link to a folder that the walk is already inside would never end.
        let target = folder.canonicalize()?;
        self.links.push(from.canonicalize()?);
        let is_loop = self.links.iter().any(|passed| passed.starts_with(&target));
        let flow = if is_loop { ControlFlow::Continue(()) } else { self.through(below)? };
        self.links.pop();
        Ok(flow)
    }

    /// Opening a million files would take minutes, so a familiar ending is believed until decoding.
    fn is_image(&mut self, folder: &Path, name: &Path, kind: EntryKind) -> bool {
        if has_text_ending(name) || has_image_ending(name) && kind == EntryKind::File {
            return has_image_ending(name);
        }
        let path = folder.join(name);
        let fault = match Kind::guess(&path) {
            _ if kind == EntryKind::BrokenLink => {
                format!("{} is a broken link; fix or remove it", path.display())
            }
            Kind::Image => return true,
            // ImageNet's two large archives are often left inside the folders that they have filled.
            Kind::Archive if lower_name(name).starts_with("ilsvrc") => return false,
            Kind::Archive => match archive::identify(&path) {
                Ok(Contents::Other { hides_images: false, .. }) => return false,
                Ok(Contents::Other { advice, .. }) => advice,
                _ => format!("{} is an archive among image files; unpack or remove it", path.display()),
            },
            _ if has_ending(name, &UNREAD_IMAGES) => format!(
                "{} is in a format that flextrain does not read; convert such images to JPEG, PNG or WebP",
                path.display()
            ),
            _ => return false,
        };
        self.fault.get_or_insert(fault);
        has_image_ending(name)
    }
}

/// Paths from `root`, end to end in one buffer: a million `PathBuf`s would take twice the memory.
pub struct Files {
    pub root: PathBuf,
    bytes: Vec<u8>,
    ends: Vec<usize>,
    /// As in [`StoredSplit`].
    pub faults: Vec<String>,
}

impl Files {
    fn new(root: &Path, faults: Vec<String>) -> Self {
        Self { root: root.into(), bytes: Vec::new(), ends: Vec::new(), faults }
    }

    pub fn under(root: &Path) -> Result<Self> {
        let mut files = Self::new(root, Vec::new());
        let mut add = |path: &Path| {
            files.push(path);
            ControlFlow::Continue(())
        };
        let mut walk = Walk::new(root, &mut add);
        let _ = walk.through(Path::new(""))?;
        let fault = walk.fault;
        if files.len() == 0 {
            bail!(
                fault.unwrap_or_else(|| format!("{} holds no images that flextrain reads", root.display()))
            );
        }
        files.faults.extend(fault);
        Ok(files)
    }

    fn push(&mut self, path: &Path) {
        self.bytes.extend_from_slice(path.as_os_str().as_encoded_bytes());
        self.ends.push(self.bytes.len());
    }

    fn encoded(&self, index: usize) -> &[u8] {
        &self.bytes[index.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[index]]
    }

    pub fn relative(&self, index: usize) -> Cow<'_, Path> {
        #[cfg(unix)]
        return Path::new(<std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(self.encoded(index)))
            .into();
        #[cfg(not(unix))]
        return PathBuf::from(String::from_utf8_lossy(self.encoded(index)).into_owned()).into();
    }

    pub fn relative_paths(&self) -> Vec<Cow<'_, Path>> {
        (0..self.len()).map(|index| self.relative(index)).collect()
    }

    fn path(&self, index: usize) -> PathBuf {
        self.root.join(self.relative(index))
    }

    fn file_bytes(&self, index: usize) -> u64 {
        fs::metadata(self.path(index)).map_or(0, |file| file.len())
    }

    /// The folder directly under the root in which an image lies.
    fn class(&self, index: usize) -> Option<&[u8]> {
        let path = self.encoded(index);
        path.iter().position(|&byte| std::path::is_separator(byte.into())).map(|end| &path[..end])
    }

    /// The classes' sorted names and each image's rank among them, if every image has a class.
    pub fn classes(&self) -> Option<(Vec<String>, Vec<u32>)> {
        let mut names = Vec::new();
        let mut labels = Vec::with_capacity(self.len());
        for index in 0..self.len() {
            let class = self.class(index)?;
            if names.last() != Some(&class) {
                names.push(class);
            }
            labels.push(names.len() as u32 - 1);
        }
        Some((names.into_iter().map(|name| String::from_utf8_lossy(name).into_owned()).collect(), labels))
    }

    /// How many images lie directly in the root.
    pub fn strays(&self) -> usize {
        (0..self.len()).filter(|&index| self.class(index).is_none()).count()
    }

    /// Takes a few images beside class folders, a tenth at most, for a fault. More make the folder a flat one.
    pub fn without_strays(self) -> Self {
        let (strays, sorted): (Vec<_>, Vec<_>) =
            (0..self.len()).partition(|&index| self.class(index).is_none());
        if strays.is_empty() || strays.len() * 10 > self.len() {
            return self;
        }
        let mut files = Self::new(&self.root, self.faults.clone());
        files.faults.push(format!(
            "there is no class folder around {}: {}. Move each into its class's folder, or away",
            counted(strays.len(), "image"),
            some_of(strays.iter().map(|&index| self.name(index)))
        ));
        sorted.into_iter().for_each(|index| files.push(&self.relative(index)));
        files
    }

    /// The same images from one level down, if all lie in one folder and most of them in folders below that.
    pub fn unwrapped(&self) -> Option<Self> {
        let wrapper = self.class(0)?;
        if (0..self.len()).any(|index| self.class(index) != Some(wrapper)) {
            return None;
        }
        let mut files = Self::new(&self.root.join(self.relative(0).iter().next()?), self.faults.clone());
        for index in 0..self.len() {
            files.bytes.extend_from_slice(&self.encoded(index)[wrapper.len() + 1..]);
            files.ends.push(files.bytes.len());
        }
        (files.strays() * 10 <= files.len()).then_some(files)
    }

    pub fn labelled(mut self, labels: Option<Vec<u32>>) -> StoredSplit {
        StoredSplit { faults: std::mem::take(&mut self.faults), images: Box::new(self), labels }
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
            hash.update(self.file_bytes(index).to_le_bytes());
        }
        for index in spaced(self.len(), 64) {
            hash.update(start_of(&self.path(index), 1 << 16).unwrap_or_default());
        }
    }

    fn checksums(&self) -> Vec<u32> {
        let sizes: Vec<u64> = spaced(self.len(), 64).map(|index| self.file_bytes(index)).collect();
        let mean_bytes = sizes.iter().sum::<u64>() / sizes.len() as u64;
        let count = ((CHECKED_BYTES / mean_bytes.max(1)) as usize).clamp(1, MAX_CHECKED_FILES);
        let checksum =
            |index| crc32fast::hash(&start_of(&self.path(index), MAX_FILE_BYTES).unwrap_or_default());
        Vec::from_iter(spaced(self.len(), count)).into_par_iter().map(checksum).collect()
    }
}
