//! How well a model does.

pub mod fid;
