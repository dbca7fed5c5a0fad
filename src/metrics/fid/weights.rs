//! Finding Inception's weights, and making a network of them.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use sha2::{Digest, Sha256};

use super::features::{FeatureExtractor, spatial_means};
use super::{Statistics, check_dims, hex};
use crate::data::download::{Checksum, Remote};
use crate::engine::{Engine, QTensor};
use crate::models::inception::{self, FEATURE_SIZES, SIDE};
use crate::nn::Float32Network;
use crate::support::{self, note};
use crate::tensor_files::StateDict;

/// The name of the weights behind published values. Any others are named by their digest.
pub const STANDARD: &str = "standard";

const STANDARD_SHA256: &str = "6726825d0af5f729cebd5821db510b11b1cfad8faad88a03f1befd49fb9129b2";
const STANDARD_FILE: Remote = Remote {
    url: "https://github.com/mseitzer/pytorch-fid/releases/download/fid_weights/pt_inception-2015-12-05-6726825d.pth",
    checksum: Checksum::Sha256(STANDARD_SHA256),
};
/// A file with one of these could pass for the standard one: it has the last block, or it is torchvision's.
const KEYS_OF_A_WHOLE_NETWORK: [&str; 2] = ["Mixed_7c.branch_pool.conv.weight", "AuxLogits.fc.weight"];
const HOW_TO_ASK: &str = "--other-weights to `fid`, or --set fid.other_weights=true to a WGAN";

/// What the user has said about the weights.
#[derive(Clone, Copy)]
pub struct WeightsRequest<'a> {
    pub file: Option<&'a Path>,
    pub dims: Option<usize>,
    /// Whether a FID from other weights than the standard ones is wanted.
    pub other_weights: bool,
}

impl WeightsRequest<'_> {
    /// The file that was named, or else pytorch-fid's in the cache, downloaded if need be.
    pub fn find(&self) -> Result<PathBuf> {
        if let Some(file) = self.file {
            return Ok(file.into());
        }
        STANDARD_FILE.fetch().with_context(|| {
            format!(
                "there are no Inception weights (get {} and give it as --inception FILE)",
                STANDARD_FILE.url
            )
        })
    }

    /// Loads the file that [`Self::find`] gave, for features that will be compared with `given`.
    pub fn load(&self, path: &Path, given: Option<&Statistics>, engine: &dyn Engine) -> Result<Weights> {
        let attempt = || -> Result<Weights> {
            let tensors = StateDict::read(path)?;
            let mut weights = Weights::of(&tensors, given.map(Statistics::dims).or(self.dims), engine)?;
            weights.is_standard =
                path.is_file() && support::hex(&Sha256::digest(fs::read(path)?)) == STANDARD_SHA256;
            // Whoever cuts a network short and names its features does not expect the published values.
            let is_part = !KEYS_OF_A_WHOLE_NETWORK.iter().any(|key| tensors.contains(key));
            ensure!(
                weights.is_standard || self.other_weights || is_part && self.dims.is_some(),
                "it is not the standard file, {}, and other weights, such as torchvision's, give other values than \
                 the published FIDs. Leave out --inception, or ask for these weights by giving {HOW_TO_ASK}",
                STANDARD_FILE.name()
            );
            if !weights.is_standard {
                note(format_args!(
                    "FID is of {} features from other weights than the standard ones",
                    weights.dims()
                ));
            }
            Ok(weights)
        };
        let weights =
            attempt().with_context(|| format!("cannot use {} as Inception-v3's weights", path.display()))?;
        if let Some(given) = given {
            self.check_same(given.weights.as_deref(), Some(weights.name()))?;
        }
        Ok(weights)
    }

    /// Refuses to compare the features of different weights, given by name.
    ///
    /// Statistics that name none are taken to be from the standard weights, unless others were asked for.
    pub fn check_same(&self, a: Option<&str>, b: Option<&str>) -> Result<()> {
        match (a, b) {
            (Some(a), Some(b)) if a != b => bail!(
                "the two sides are from different Inception weights ({a} and {b}); measure both with the same ones"
            ),
            (Some(name), None) | (None, Some(name)) if name != STANDARD && !self.other_weights => bail!(
                "one side is from other Inception weights than the standard ones ({name}), and the other's statistics \
                 do not name their weights. Measure both with the same ones, or vouch that they were by giving {HOW_TO_ASK}"
            ),
            _ => Ok(()),
        }
    }
}

/// Inception with weights from a file.
pub struct Weights {
    pub(super) network: Float32Network,
    /// Of the values read, so that it is the same for every form of file.
    pub(super) digest: String,
    pub(super) is_standard: bool,
}

impl Weights {
    /// Loads as far as `dims` features, or as far as the file reaches if none are asked for.
    fn of(tensors: &StateDict, dims: Option<usize>, engine: &dyn Engine) -> Result<Self> {
        let wanted = dims.unwrap_or(FEATURE_SIZES[FEATURE_SIZES.len() - 1]);
        check_dims(wanted)?;
        let mut hash = Sha256::new();
        let mut parameters = |key: &str, shape: &[usize]| {
            let values = tensors.values(key, shape)?;
            values.iter().for_each(|values| hash.update(bytemuck::cast_slice::<f32, u8>(values)));
            Ok(values)
        };
        let (network, missing) = inception::load(wanted, &mut parameters, engine)?;
        if let Some(missing) = missing.filter(|_| dims.is_some()) {
            bail!("{missing}, so it gives {} features at most, not {wanted}", network.output_channels());
        }
        Ok(Self { network, digest: hex(&hash.finalize()), is_standard: false })
    }

    /// What statistics and results call these weights.
    pub fn name(&self) -> &str {
        if self.is_standard { STANDARD } else { &self.digest }
    }
}

impl FeatureExtractor for Weights {
    fn identity(&self) -> String {
        format!("inception-{}-{}", self.dims(), self.digest)
    }

    fn side(&self) -> usize {
        SIDE
    }

    fn dims(&self) -> usize {
        self.network.output_channels()
    }

    fn features(&self, engine: &dyn Engine, images: &QTensor) -> Result<Vec<f64>> {
        Ok(spatial_means(engine, &self.network.forward(engine, images)?)?.concat())
    }
}
