//! One file for each form in which images are stored.

pub mod archive;
pub mod cifar;
mod cifar_python;
pub mod folders;
pub mod image_files;
pub mod lmdb;
pub mod scored_folder;
pub mod synthetic;
pub mod table;
