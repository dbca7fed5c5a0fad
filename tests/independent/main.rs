//! Steps of training, computed again by code that shares nothing with flextrain but its dumps.
//!
//! Both engines serve the same layers, so comparing them cannot show a wrong backward pass or a store in the wrong
//! place. These tests can. They must never call the library.

mod autograd;
mod dump;
mod flex_step;
