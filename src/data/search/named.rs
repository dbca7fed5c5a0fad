//! The data sets that recipes ask for by name, and the usual places to look for them.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};

use super::Search;
use crate::data::download::environment::{cache_dir, variable};
use crate::data::download::{Checksum, Remote};
use crate::data::entry::lower_name;
use crate::data::forms::cifar;
use crate::data::listing::Listing;
use crate::data::request::Purpose;
use crate::data::store::Found;
use crate::support::error::Stop;
use crate::support::paths::expand_home;

const CIFAR_10: Remote = Remote {
    url: "https://www.cs.toronto.edu/~kriz/cifar-10-binary.tar.gz",
    checksum: Checksum::Md5("c32a1d4ab5d03f1284b67883e8d87530"),
};

/// The folders in which data is looked for by name.
pub fn usual_places() -> Vec<PathBuf> {
    let places = [variable("FLEXTRAIN_DATA").map(expand_home), Some("./data".into()), cache_dir().ok()];
    places.into_iter().flatten().collect()
}

#[derive(Clone, Copy, PartialEq)]
pub enum Known {
    Cifar10,
    ImageNet,
    Lsun,
}

impl Known {
    /// Another spelling of a name, such as `CIFAR-10`, counts only where it is not a path.
    pub fn of(source: &str) -> Option<Self> {
        let name = source.to_lowercase().replace(['-', '_'], "");
        let known = match name.as_str() {
            "cifar10" => Self::Cifar10,
            "imagenet" => Self::ImageNet,
            "lsun" => Self::Lsun,
            _ => return None,
        };
        (name == source || !Path::new(source).exists()).then_some(known)
    }

    fn title(self) -> &'static str {
        match self {
            Self::Cifar10 => "CIFAR-10",
            Self::ImageNet => "ImageNet",
            Self::Lsun => "LSUN",
        }
    }

    fn origin(self) -> &'static str {
        match self {
            Self::Cifar10 => CIFAR_10.url,
            Self::ImageNet => "https://image-net.org",
            Self::Lsun => "https://github.com/fyu/lsun",
        }
    }

    /// Of the real set; for LSUN, of its bedrooms.
    fn training_images(self) -> usize {
        match self {
            Self::Cifar10 => 50_000,
            Self::ImageNet => 1_281_167,
            Self::Lsun => 3_033_042,
        }
    }

    fn validation_images(self) -> Option<usize> {
        match self {
            Self::Cifar10 => Some(10_000),
            Self::ImageNet => Some(50_000),
            Self::Lsun => None,
        }
    }

    /// Opens the one set that the name `source` can mean. It may also be a folder in the working directory.
    pub fn find(self, source: &str, purpose: Purpose, eval_split: Option<&str>) -> Result<Found> {
        let places = usual_places();
        let here = Some(PathBuf::from(source)).filter(|path| path.exists());
        let mut search = Search::new(purpose, eval_split);
        for path in here.iter().cloned().chain(places.iter().flat_map(|place| self.paths_in(place))) {
            if let Err(error) = search.add(&path) {
                search.misses.push((path, format!("{error:#}")));
            }
        }
        // A folder called `cifar` often holds both sets.
        search.candidates.retain(|candidate| candidate.cifar() != Some(cifar::Set::Hundred));

        let mut causes = Vec::from_iter(search.nearest_cause().map(str::to_owned));
        if search.is_empty() && self == Self::Cifar10 {
            match CIFAR_10.fetch() {
                Ok(archive) => search.add(&archive)?,
                Err(error) if error.is::<Stop>() => return Err(error),
                Err(error) => causes.push(format!("{error:#}")),
            }
        }
        if search.is_empty() {
            return Err(self.not_found(&places, &causes));
        }
        let mut found = search.choose(source, purpose)?;
        // A folder of this very name in the working directory is what the user typed, whatever its size.
        let is_typed = here.zip(found.path.as_ref()).is_some_and(|(here, path)| path.starts_with(here));
        let images = found.train.images.len();
        let published = match purpose {
            Purpose::Evaluation => self.validation_images().filter(|_| eval_split.is_none()),
            _ => Some(self.training_images()),
        };
        if let Some(published) = published.filter(|&published| published != images && !is_typed) {
            let path = found.path.clone().unwrap_or_default();
            found.train.faults.push(format!(
                "{} was found by the name `{source}`, but it has {images} images where {} has {published}. Fetch \
                 the whole set, or give that path to use this one as it is",
                path.display(),
                self.title()
            ));
        }
        Ok(found)
    }

    fn not_found(self, places: &[PathBuf], causes: &[String]) -> anyhow::Error {
        let places: Vec<_> = places.iter().map(|place| place.display().to_string()).collect();
        anyhow!(
            "found no usable {} in {}{}{}\nGet it from {} and pass --data PATH, or set FLEXTRAIN_DATA to the \
             folder that holds it. To try without it, pass --data synthetic.",
            self.title(),
            places.join(" or "),
            if causes.is_empty() { "" } else { ": " },
            causes.join("\n"),
            self.origin()
        )
    }

    /// `place` if it is the set itself, then what it holds under a fitting name, folders before archives.
    fn paths_in(self, place: &Path) -> Vec<PathBuf> {
        let listing = Listing::of(place).unwrap_or_default();
        let is_the_set = self.fits(place)
            || match self {
                Self::Cifar10 => listing.files.iter().any(|file| lower_name(file).starts_with("data_batch_")),
                Self::ImageNet => place.join("train/n01440764").is_dir(),
                Self::Lsun => false,
            };
        if is_the_set && place.exists() {
            return vec![place.to_owned()];
        }
        listing.folders.into_iter().chain(listing.files).filter(|path| self.fits(path)).collect()
    }

    fn fits(self, path: &Path) -> bool {
        // Hugging Face's caches put the owner before the name.
        let name = lower_name(path);
        let name = name.rsplit("--").next().and_then(|name| name.rsplit("___").next()).unwrap_or_default();
        let name = name.replace(['-', '_'], "");
        match self {
            Self::Cifar10 => name.starts_with("cifar") && !name.starts_with("cifar100"),
            Self::ImageNet => {
                name.starts_with("imagenet") && !name.starts_with("imagenette") || name.starts_with("ilsvrc")
            }
            Self::Lsun => name.starts_with("lsun") || name.starts_with("bedroom") && !name.contains("val"),
        }
    }
}
