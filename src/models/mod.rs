//! The networks, each written like its table.

pub mod inception;
