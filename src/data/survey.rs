//! What a data set holds, for `flextrain data`.

use anyhow::{Result, anyhow, bail};
use serde::Serialize;
use sha2::{Digest, Sha256};

use super::opening::find;
use super::request::Purpose;
use super::store::{Found, some_of};
use super::{Split, View, audit, unreadable};
use crate::support::progress::Progress;
use crate::support::warn;

#[derive(Serialize)]
pub struct Survey {
    /// Where the set was found; `None` if it is generated.
    pub path: Option<String>,
    pub form: String,
    pub classes: usize,
    /// Empty if the form knows its classes only by number.
    pub class_names: Vec<String>,
    /// What a classifier would mind, and the WGAN would not.
    pub warnings: Vec<String>,
    pub splits: Vec<SplitSurvey>,
    /// Why the validation split that is there cannot be used.
    pub validation_error: Option<String>,
}

#[derive(Serialize)]
pub struct SplitSurvey {
    pub name: &'static str,
    pub images: usize,
    /// How many images each class has; empty without labels.
    pub images_per_class: Vec<usize>,
    #[serde(flatten)]
    pub decoded: Option<Decoded>,
    #[serde(skip)]
    split: Split,
}

/// What only decoding every image can tell.
#[derive(Default, Serialize)]
pub struct Decoded {
    /// Width and height of the images with the fewest and the most pixels.
    pub smallest: Option<(u32, u32)>,
    pub largest: Option<(u32, u32)>,
    /// Of pixels and labels, whatever their order and the form that stores them.
    pub checksum: String,
    pub unreadable: Vec<Fault>,
    pub too_many_unreadable: bool,
}

#[derive(Serialize)]
pub struct Fault {
    pub image: String,
    pub cause: String,
}

impl Survey {
    /// Indexes `source` without decoding more than a few images.
    pub fn of(source: &str) -> Result<Self> {
        let found = find(source, Purpose::Survey, None)?;
        if let Some(fault) = found.train.faults.first() {
            bail!("{fault}");
        }
        let mut warnings = Vec::from_iter(found.why_unlabelled.clone());
        warnings.extend(audit::require_two_classes(&found, source).err().map(|error| error.to_string()));
        warnings.extend(found.val.iter().flatten().find_map(|val| audit::absent_classes(&found, val)));
        warnings.iter().for_each(warn);
        let Found { description, path, classes, class_names, train, val, .. } = found;
        let val = val.map(|val| {
            val.and_then(|val| val.faults.first().cloned().map_or(Ok(val), |fault| Err(anyhow!(fault))))
        });
        let validation_error =
            val.as_ref().and_then(|val| val.as_ref().err()).map(|error| format!("{error:#}"));
        let splits = [("training", Some(train)), ("validation", val.and_then(Result::ok))]
            .into_iter()
            .filter_map(|(name, stored)| {
                let split = Split::new(name, stored?.into(), View::Plain, None);
                let mut images_per_class = vec![0; classes];
                (0..split.len())
                    .filter_map(|index| split.label(index))
                    .for_each(|label| images_per_class[label as usize] += 1);
                Some(SplitSurvey { name, images: split.len(), images_per_class, decoded: None, split })
            })
            .collect();
        let path = path.map(|path| path.display().to_string());
        Ok(Self { path, form: description, classes, class_names, warnings, splits, validation_error })
    }

    /// The first few names, if the classes have any.
    pub fn some_class_names(&self) -> Option<String> {
        (!self.class_names.is_empty()).then(|| some_of(&self.class_names))
    }
}

impl SplitSurvey {
    /// Decodes every image, and fills in `decoded`.
    pub fn decode(&mut self) -> Result<()> {
        let split = self.split.clone();
        let images = self.split.each(move |index, image| {
            let image = image?;
            let header = [split.label(index).unwrap_or(u32::MAX), image.width(), image.height()];
            let hash =
                Sha256::new().chain_update(header.map(u32::to_le_bytes).as_flattened()).chain_update(&*image);
            let hash = hash.finalize()[..8].iter().fold(0u64, |number, &byte| number << 8 | u64::from(byte));
            anyhow::Ok((image.dimensions(), hash))
        });
        let mut progress =
            Progress::new(&format!("decoding the {} images", self.name), 0, self.images as u64);
        let mut decoded = Decoded::default();
        let mut checksum = 0u64;
        let area = |&(width, height): &(u32, u32)| u64::from(width) * u64::from(height);
        for (index, image) in images.enumerate() {
            match image? {
                Ok((size, hash)) => {
                    decoded.smallest = decoded.smallest.into_iter().chain([size]).min_by_key(area);
                    decoded.largest = decoded.largest.into_iter().chain([size]).max_by_key(area);
                    checksum = checksum.wrapping_add(hash);
                }
                Err(error) => decoded
                    .unreadable
                    .push(Fault { image: self.split.name_of(index), cause: format!("{error:#}") }),
            }
            progress.update(index as u64 + 1, format_args!("{} of {}", index + 1, self.images));
        }
        decoded.checksum = format!("{checksum:016x}");
        decoded.too_many_unreadable = unreadable::too_many(decoded.unreadable.len(), self.images);
        self.decoded = Some(decoded);
        Ok(())
    }
}
