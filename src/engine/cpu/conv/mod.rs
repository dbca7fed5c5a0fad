//! The convolution, its input gradient and its filter gradient, for windows with one group.
//!
//! # Three matrix products
//!
//! Each kernel is an implicit GEMM: a matrix product whose left operand is read through tables of offsets, so
//! that no patch of the image is ever copied out. A *tap* is one position in the window.
//!
//! | Kernel | A row is | A column is | The sum runs over | Module |
//! | --- | --- | --- | --- | --- |
//! | forward | an output pixel | an output channel | taps and input channels | [`sliding`] |
//! | input gradient | an input pixel | an input channel | taps and output channels | [`sliding`] |
//! | filter gradient | a tap and an input channel | an output channel | output pixels | [`mod@filter_gradient`] |
//!
//! The operands are multiplied as *words*. A word is 32 bits: one float32, or several terms of one sum, namely two
//! int16, four int8 or two bfloat16. Those are neighbouring channels in a sliding convolution, and the same pixel of
//! neighbouring images in the filter gradient. One routine, [`microkernel::multiply`], therefore serves every kind. The
//! length of a sum in words is its *depth*. Sums of mantissas are exact (see [`exact`]).
//!
//! # How a convolution is cut up
//!
//! ```text
//!           left: the image             right: the filter             sums
//!           <---- depth ---->          <---- block ---->        <---- block ---->
//!         ^ +--------+------+          +-------+-------+        +-------+-------+
//!         | |########|      |   pass 0 |#panel#|       |        |#tile##|       |
//!   chunk | +--------+      |  ×       +-------+-------+   =    +-------+       |
//!         | |               |   pass 1 |       |       |        |               |
//!         v +---------------+          +-------+-------+        +---------------+
//!             pass 0  pass 1
//! ```
//!
//! From the outermost loop to the innermost:
//!
//! 1. A *task* is what one thread takes at a time: a *band* of the result's pixels by a *block* of its
//!    channels.
//! 2. A band is computed one *chunk* at a time. A chunk is a few whole images or a few rows of one image,
//!    whose sums stay in cache. The pixels that it reads are first *staged*, that is copied to a buffer as
//!    words with zeros for padding, unless the tensor can be read as it lies.
//! 3. A deep sum is taken in *passes*, each over a part of the depth.
//! 4. The right operand of a pass is *packed* into *panels*. A panel is one to four vectors wide and stays in
//!    the L1 cache while all the chunk's pixels, each one row of the product, are multiplied by it.
//! 5. A *tile* is the sums of four to eight rows by one panel, which stay in registers for a whole pass.
//!
//! After its last pass a chunk goes through the epilogue into the output, while it is still in cache.
//!
//! The filter gradient shares the panels and tiles, but its tasks are blocks of the filter, and it always stages
//! its input. Its sum runs over pixels, so each chunk is one pass.
//!
//! # Which cuts are part of the arithmetic
//!
//! A pass of floats is one chain. Passes, and the filter gradient's chunks and splits, therefore come from
//! [`order`](crate::engine::order). Every other cut is tuning, and changes no bit. The constants that size those
//! assume 32 KiB of L1 data cache and 512 KiB of L2.

mod chunks;
pub(super) mod exact;
mod filter_gradient;
mod geometry;
pub(super) mod microkernel;
pub(super) mod operands;
pub(super) mod panels;
mod peak;
mod sliding;
mod tile;
pub(super) mod words;

pub use filter_gradient::{filter_gradient, filter_gradient_sums};
pub(super) use geometry::Direction;
pub use peak::peak;
pub use sliding::{forward, input_gradient};
