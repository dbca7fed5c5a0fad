//! The image files under one folder, and what else was found among them.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::fs;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use image::RgbImage;
use sha2::{Digest, Sha256};

use super::archive::{self, Contents};
use crate::data::decode::{check_file_size, decode};
use crate::data::kind::Kind;
use crate::data::listing::{Entry, EntryKind, entries, has_image_ending, has_text_ending, start_of};
use crate::data::store::{Images, StoredSplit, some_of, spaced};
use crate::support::counted;

pub fn holds_images(folder: &Path) -> Result<bool> {
    let mut stop_at_the_first = |_: &Path| ControlFlow::Break(());
    Ok(Walk::new(folder, &mut stop_at_the_first).through(Path::new(""))?.is_break())
}

/// A number of like things, and the first of them.
#[derive(Default)]
struct SiteStatistics {
    count: usize,
    first: String,
}

impl SiteStatistics {
    fn add(&mut self, describe: impl FnOnce() -> String) {
        if self.count == 0 {
            self.first = describe();
        }
        self.count += 1;
    }
}

/// Visits the images under a folder in sorted order, by their paths from it.
struct Walk<'a> {
    root: &'a Path,
    visit: &'a mut dyn FnMut(&Path) -> ControlFlow<()>,
    /// The folders from which the walk followed a link to get to where it is.
    links: Vec<PathBuf>,
    broken_links: SiteStatistics,
    /// Data in a form that is not read here, such as an archive that is still packed.
    unread: SiteStatistics,
    /// Files that are neither data nor notes.
    others: SiteStatistics,
}

impl<'a> Walk<'a> {
    fn new(root: &'a Path, visit: &'a mut dyn FnMut(&Path) -> ControlFlow<()>) -> Self {
        let none = SiteStatistics::default;
        Self { root, visit, links: Vec::new(), broken_links: none(), unread: none(), others: none() }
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
        if kind == EntryKind::BrokenLink {
            self.broken_links.add(|| folder.join(name).display().to_string());
            return has_image_ending(name);
        }
        if has_image_ending(name) || has_text_ending(name) {
            return has_image_ending(name);
        }
        let path = folder.join(name);
        match Kind::guess(&path) {
            Kind::Image => return true,
            Kind::Unread(unread) => self.unread.add(|| unread.explain(&path)),
            Kind::Archive => match archive::identify(&path) {
                Ok(Contents::Other { is_unpacked: true, .. }) => {}
                Ok(Contents::Other { advice, .. }) => self.unread.add(|| advice),
                _ => self.unread.add(|| format!("{} is an archive", path.display())),
            },
            _ => self.others.add(|| path.display().to_string()),
        }
        false
    }

    fn warnings(&self) -> Vec<String> {
        let root = self.root.display();
        let mut warnings = Vec::new();
        if let SiteStatistics { count: count @ 1.., first } = &self.broken_links {
            warnings.push(format!("{root} has {}, such as {first}", counted(*count, "broken link")));
        }
        if let SiteStatistics { count: count @ 1.., first } = &self.unread {
            warnings.push(format!("leaving out {} in {root}: {first}", counted(*count, "file")));
        }
        if let SiteStatistics { count: count @ 1.., first } = &self.others {
            warnings.push(format!(
                "leaving out {} of no image format in {root}, such as {first}",
                counted(*count, "file")
            ));
        }
        warnings
    }
}

/// Paths from `root`, end to end in one buffer: a million `PathBuf`s would take twice the memory.
pub struct Files {
    pub root: PathBuf,
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Files {
    fn new(root: &Path) -> Self {
        Self { root: root.into(), bytes: Vec::new(), ends: Vec::new() }
    }

    pub fn under(root: &Path, warnings: &mut Vec<String>) -> Result<Self> {
        let mut files = Self::new(root);
        let mut add = |path: &Path| {
            files.push(path);
            ControlFlow::Continue(())
        };
        let mut walk = Walk::new(root, &mut add);
        let _ = walk.through(Path::new(""))?;
        let left_out = walk.warnings();
        if files.len() == 0 {
            let cause = left_out.first().map_or(String::new(), |warning| format!("; {warning}"));
            bail!("{} holds no images that flextrain reads{cause}", root.display());
        }
        warnings.extend(left_out);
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

    fn path(&self, index: usize) -> PathBuf {
        self.root.join(self.relative(index))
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

    /// Drops the images that lie beside class folders instead of in them, if they are a tenth at most.
    pub fn without_strays(self, warnings: &mut Vec<String>) -> Self {
        let strays: BTreeSet<usize> = (0..self.len()).filter(|&index| self.class(index).is_none()).collect();
        if strays.is_empty() || strays.len() * 10 > self.len() {
            return self;
        }
        let names = some_of(strays.iter().map(|&index| self.name(index)));
        warnings.push(format!("leaving out {} in no class folder: {names}", counted(strays.len(), "image")));
        let mut files = Self::new(&self.root);
        (0..self.len())
            .filter(|index| !strays.contains(index))
            .for_each(|index| files.push(&self.relative(index)));
        files
    }

    /// The same images from one level down, if all lie in one folder and most of them in folders below that.
    pub fn unwrapped(&self) -> Option<Self> {
        let wrapper = self.class(0)?;
        if (0..self.len()).any(|index| self.class(index) != Some(wrapper)) {
            return None;
        }
        let mut files = Self::new(&self.root.join(self.relative(0).iter().next()?));
        for index in 0..self.len() {
            files.bytes.extend_from_slice(&self.encoded(index)[wrapper.len() + 1..]);
            files.ends.push(files.bytes.len());
        }
        (files.strays() * 10 <= files.len()).then_some(files)
    }

    pub fn labelled(self, labels: Option<Vec<u32>>) -> StoredSplit {
        StoredSplit { images: Box::new(self), labels }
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
