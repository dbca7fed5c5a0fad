//! One file for each form in which images are stored.

pub mod archive;
pub mod cifar;
mod cifar_python;
pub mod folders;
pub mod lmdb;
pub mod parquet;
pub mod synthetic;
