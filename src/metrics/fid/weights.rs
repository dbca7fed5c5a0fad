//! Finding Inception's weights, and making a network of them.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use sha2::{Digest, Sha256};

use super::features::{FeatureExtractor, spatial_means};
use super::{check_dims, hex};
use crate::data::download::{Checksum, Remote};
use crate::engine::{Engine, QTensor};
use crate::models::inception::{self, FEATURE_SIZES, SIDE};
use crate::nn::Float32Network;
use crate::support::note;
use crate::tensor_files::StateDict;

const OFFICIAL: Remote = Remote {
    url: "https://github.com/mseitzer/pytorch-fid/releases/download/fid_weights/pt_inception-2015-12-05-6726825d.pth",
    checksum: Checksum::Sha256("6726825d0af5f729cebd5821db510b11b1cfad8faad88a03f1befd49fb9129b2"),
};

/// pytorch-fid's file in the cache, downloaded if need be.
pub fn official_weights() -> Result<PathBuf> {
    OFFICIAL.fetch().with_context(|| {
        format!("there are no Inception weights (get {} and give it as --inception FILE)", OFFICIAL.url)
    })
}

/// Inception with weights from a file.
pub struct Weights {
    pub(super) network: Float32Network,
    /// Of the values read, so that it is the same for every form of file.
    pub(super) digest: String,
}

impl Weights {
    /// Loads as far as `dims` features, or as far as the file reaches if none are asked for.
    pub fn load(path: &Path, dims: Option<usize>, engine: &dyn Engine) -> Result<Self> {
        let wanted = dims.unwrap_or(FEATURE_SIZES[FEATURE_SIZES.len() - 1]);
        check_dims(wanted)?;
        let attempt = || -> Result<Self> {
            let tensors = StateDict::read(path)?;
            let mut hash = Sha256::new();
            let mut parameters = |key: &str, shape: &[usize]| {
                let values = tensors.values(key, shape)?;
                values.iter().for_each(|values| hash.update(bytemuck::cast_slice::<f32, u8>(values)));
                Ok(values)
            };
            let (network, missing) = inception::load(wanted, &mut parameters, engine)?;
            let reached = network.output_channels();
            match missing {
                Some(missing) if dims.is_some() => {
                    bail!("{missing}, so it gives {reached} features at most, not {wanted}")
                }
                Some(missing) => note(format_args!(
                    "note: {} stops short of the standard {wanted} features ({missing}), so FID uses {reached}",
                    path.display()
                )),
                None => {}
            }
            if tensors.contains("AuxLogits.fc.weight") {
                note(format_args!(
                    "warning: {} looks like torchvision's Inception, whose weights give other values than the \
                     published FIDs; those use {}",
                    path.display(),
                    OFFICIAL.name()
                ));
            }
            Ok(Self { network, digest: hex(&hash.finalize()) })
        };
        attempt().with_context(|| format!("cannot use {} as Inception-v3's weights", path.display()))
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
        Ok(spatial_means(&self.network.forward(engine, images)?)?.concat())
    }
}
