//! The data sets that recipes ask for by name, and the usual places to look for them.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};

use super::download::{Checksum, Remote, cache_dir, variable};
use super::listing::{Listing, lower_name};
use super::locate::{Layout, locate};

const CIFAR_10: Remote = Remote {
    url: "https://www.cs.toronto.edu/~kriz/cifar-10-binary.tar.gz",
    checksum: Checksum::Md5("c32a1d4ab5d03f1284b67883e8d87530"),
};

#[derive(Clone, Copy, PartialEq)]
pub enum Known {
    Cifar10,
    ImageNet,
    Lsun,
}

pub fn known(source: &str) -> Option<Known> {
    match source {
        "cifar10" => Some(Known::Cifar10),
        "imagenet" => Some(Known::ImageNet),
        "lsun" => Some(Known::Lsun),
        _ => None,
    }
}

/// Finds the set that `source` names, or returns `None` if it is no such name.
pub fn search(source: &str) -> Option<Result<Layout>> {
    let known = known(source)?;
    // `--data imagenet` may well mean ./imagenet, but a run's folder of that name is no image set.
    if let Ok(layout) = locate(Path::new(source))
        && !matches!(layout, Layout::Loose(_))
    {
        return Some(Ok(layout));
    }
    Some(known.search())
}

/// A path from a config file or from `--data=~/x` has not been through a shell's expansion.
pub fn expand_home(source: &str) -> PathBuf {
    match (source.strip_prefix("~/"), dirs::home_dir()) {
        (Some(rest), Some(home)) => home.join(rest),
        _ => source.into(),
    }
}

impl Known {
    fn search(self) -> Result<Layout> {
        let places: Vec<PathBuf> =
            [variable("FLEXTRAIN_DATA").map(PathBuf::from), Some("./data".into()), cache_dir().ok()]
                .into_iter()
                .flatten()
                .collect();
        let mut fault = None;
        for path in places.iter().flat_map(|place| self.candidates(place)) {
            match locate(&path) {
                Ok(layout) => return Ok(layout),
                Err(error) => fault = fault.or(Some(error)),
            }
        }
        let title = match self {
            Self::Cifar10 => match CIFAR_10.fetch() {
                Ok(archive) => return locate(&archive),
                Err(error) => {
                    fault = Some(fault.map_or(anyhow!("{error:#}"), |first| anyhow!("{first:#}\n{error:#}")));
                    "CIFAR-10"
                }
            },
            Self::ImageNet => "ImageNet",
            Self::Lsun => "LSUN",
        };
        let source = match self {
            Self::Cifar10 => CIFAR_10.url,
            Self::ImageNet => "https://image-net.org",
            Self::Lsun => "https://github.com/fyu/lsun",
        };
        let places: Vec<_> = places.iter().map(|place| place.display().to_string()).collect();
        Err(anyhow!(
            "found no usable {title} in {}{}\nGet it from {source} and pass --data PATH, or set FLEXTRAIN_DATA to \
             the folder that holds it. To try without it, pass --data synthetic.",
            places.join(" or "),
            fault.map_or(String::new(), |error| format!(": {error:#}"))
        ))
    }

    /// `place` if it is the set itself, then what it holds under a fitting name, folders before archives.
    fn candidates(self, place: &Path) -> Vec<PathBuf> {
        let listing = Listing::of(place).unwrap_or_default();
        let is_the_set = self.fits(place)
            || match self {
                Self::Cifar10 => listing.files.iter().any(|file| lower_name(file).starts_with("data_batch_")),
                Self::ImageNet => place.join("train/n01440764").is_dir(),
                Self::Lsun => false,
            };
        let inside = listing.folders.into_iter().chain(listing.files).filter(|path| self.fits(path));
        is_the_set.then(|| place.to_owned()).into_iter().chain(inside).collect()
    }

    fn fits(self, path: &Path) -> bool {
        let name = lower_name(path).replace(['-', '_'], "");
        match self {
            Self::Cifar10 => name.starts_with("cifar") && !name.starts_with("cifar100"),
            Self::ImageNet => {
                name.starts_with("imagenet") && !name.starts_with("imagenette") || name.starts_with("ilsvrc")
            }
            Self::Lsun => name.starts_with("lsun") || name.starts_with("bedroom") && !name.contains("val"),
        }
    }
}
