//! A device that runs nothing, on which a step of any size can be planned, compiled and counted in moments.

use anyhow::{Result, ensure};

use crate::engine::gpu::Gpu;
use crate::engine::gpu::compile::{Compiled, Target};
use crate::engine::gpu::device::{Chip, Device, GraphId, KernelId, Launch, Span};
use crate::engine::gpu::kernels::block::MOST_SHARED_BYTES;

/// An H100's.
const MULTIPROCESSORS: usize = 132;

/// It refuses a kernel that spills, and a launch that a chip would.
struct Idle {
    chip: Chip,
    next_address: u64,
    /// Every read gives these, so that each site has a scale.
    ones: Vec<f32>,
}

/// An engine that assembles its kernels for this compute capability.
pub fn idle(capability: u32) -> Gpu {
    let target = Target { capability, is_assembled: true };
    let chip = Chip { description: "idle".into(), target, multiprocessors: MULTIPROCESSORS };
    Gpu::on(Idle { chip, next_address: 1 << 32, ones: Vec::new() }, super::cache()).unwrap()
}

impl Device for Idle {
    fn chip(&self) -> &Chip {
        &self.chip
    }

    fn free_memory(&self) -> Option<u64> {
        None
    }

    fn allocate(&mut self, len: usize) -> Result<Option<u64>> {
        self.next_address += len as u64;
        Ok(Some(self.next_address - len as u64))
    }

    fn free(&mut self, _: u64) -> Result<()> {
        Ok(())
    }

    fn write(&mut self, _: u64, _: &[u8]) -> Result<()> {
        Ok(())
    }

    fn zero(&mut self, _: Span) -> Result<()> {
        Ok(())
    }

    fn copy(&mut self, _: Span, _: u64) -> Result<()> {
        Ok(())
    }

    fn read(&mut self, spans: &[Span]) -> Result<&[u8]> {
        let len: usize = spans.iter().map(|span| span.len).sum();
        self.ones.resize(self.ones.len().max(len.div_ceil(size_of::<f32>())), 1.0);
        Ok(&bytemuck::cast_slice(&self.ones)[..len])
    }

    fn load(&mut self, kernel: &Compiled) -> Result<KernelId> {
        ensure!(!kernel.image.has_spills, "the kernel {} spills registers", kernel.name);
        Ok(KernelId(0))
    }

    fn launch(&mut self, launch: &Launch) -> Result<()> {
        ensure!(launch.blocks > 0 && launch.shared_bytes <= MOST_SHARED_BYTES, "a chip refuses this launch");
        Ok(())
    }

    fn record(&mut self, launches: &[Launch]) -> Result<GraphId> {
        launches.iter().try_for_each(|launch| self.launch(launch)).map(|()| GraphId(0))
    }

    fn replay(&mut self, _: GraphId) -> Result<()> {
        Ok(())
    }
}
