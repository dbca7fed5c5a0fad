//! Files that hold tensors: safetensors, PyTorch's `.pth`, NumPy's `.npy` and `.npz`, and Python's pickles.
//!
//! These readers know the formats and nothing about what the tensors are for. Nothing in a file is ever executed,
//! and memory follows the bytes that a file holds, not the sizes that it claims. Errors speak of the file as "it",
//! and the caller adds its path.

pub mod npy;
pub mod npz;
pub mod pickle;
mod state_dict;
#[cfg(test)]
mod tests;
mod torch;
mod weights_file;

pub use state_dict::StateDict;
