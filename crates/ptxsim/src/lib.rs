//! Runs a PTX kernel on the host, a warp at a time.
//!
//! It refuses whatever could give other bytes on a GPU: approximate or flushing instructions, float
//! operations that `ptxas` may fuse, float atomics, stray or unaligned accesses, reads of unwritten shared
//! memory, races between warps on shared memory, and shared memory that `cp.async` still has in flight.
//!
//! It does not see races inside a warp or races on global memory. To expose the latter, run a kernel in both
//! [`BlockOrder`]s. Reads of unwritten global memory are not refused either, but they give NaNs.
//!
//! `syntax` turns text into statements, `decode` turns each statement into an instruction that acts on the
//! `machine`, and `warp` chooses which lanes run next.
//!
//! ```
//! use ptxsim::{BlockOrder, Kernel, Launch, Memory};
//!
//! let kernel = Kernel::parse(
//!     ".entry count(.param .u64 total) {
//!         .reg .b64 %address;
//!         ld.param.u64 %address, [total];
//!         red.global.add.u32 [%address], 1;
//!     }",
//! )?;
//! let mut memory = Memory::default();
//! let total = memory.allocate(4);
//! memory.bytes_mut(total, 4)?.fill(0);
//! let parameters: &[&[u8]] = &[&total.to_le_bytes()];
//! let launch = Launch { blocks: 3, threads: 64, shared_bytes: 0, parameters, order: BlockOrder::Forward };
//! kernel.run(&launch, &mut memory)?;
//! assert_eq!(memory.bytes(total, 4)?, 192u32.to_le_bytes());
//! # Ok::<(), ptxsim::Error>(())
//! ```

mod decode;
mod error;
mod instruction;
mod kernel;
mod machine;
mod memory;
mod rounding;
mod syntax;
mod warp;

pub use error::{Error, Result};
pub use kernel::{BlockOrder, Kernel, Launch};
pub use machine::Counters;
pub use memory::Memory;
