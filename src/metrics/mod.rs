//! Error rates, the Wasserstein estimate and FID.

pub mod errors;
pub mod fid;
pub mod wasserstein;
