//! A device that interprets the kernels' PTX, and refuses whatever could give other bytes on a chip.

use anyhow::{Context, Result};
use ptxsim::{BlockOrder, Kernel, Memory};

use super::{Chip, Device, GraphId, KernelId, Launch, Span};
use crate::engine::gpu::compile::{Compiled, Target};
use crate::engine::gpu::kernels::ptx::THREADS;

pub struct Simulator {
    chip: Chip,
    memory: Memory,
    kernels: Vec<Kernel>,
    graphs: Vec<Vec<Launch>>,
    /// Launches run their blocks forward and backward in turn, which shows a block that needs another's result.
    order: BlockOrder,
    last_read: Vec<u8>,
}

impl Simulator {
    /// It takes Hopper's PTX, and cuts jobs as a chip of so many multiprocessors would.
    pub fn new(multiprocessors: usize) -> Self {
        let target = Target { capability: 90, is_assembled: false };
        Self {
            chip: Chip { description: "simulator".into(), target, multiprocessors },
            memory: Memory::default(),
            kernels: Vec::new(),
            graphs: Vec::new(),
            order: BlockOrder::Forward,
            last_read: Vec::new(),
        }
    }
}

impl Device for Simulator {
    fn chip(&self) -> &Chip {
        &self.chip
    }

    fn free_memory(&self) -> Option<u64> {
        None
    }

    fn allocate(&mut self, len: usize) -> Result<Option<u64>> {
        Ok(Some(self.memory.allocate(len)))
    }

    fn free(&mut self, address: u64) -> Result<()> {
        Ok(self.memory.free(address)?)
    }

    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<()> {
        self.memory.bytes_mut(address, bytes.len())?.copy_from_slice(bytes);
        Ok(())
    }

    fn zero(&mut self, span: Span) -> Result<()> {
        self.memory.bytes_mut(span.address, span.len)?.fill(0);
        Ok(())
    }

    fn copy(&mut self, from: Span, to: u64) -> Result<()> {
        let bytes = self.memory.bytes(from.address, from.len)?.to_vec();
        self.write(to, &bytes)
    }

    fn read(&mut self, spans: &[Span]) -> Result<&[u8]> {
        self.last_read.clear();
        for span in spans {
            self.last_read.extend(self.memory.bytes(span.address, span.len)?);
        }
        Ok(&self.last_read)
    }

    fn load(&mut self, kernel: &Compiled) -> Result<KernelId> {
        let parsed = Kernel::parse(str::from_utf8(&kernel.image.code)?);
        self.kernels
            .push(parsed.with_context(|| format!("the simulator refuses the kernel {}", kernel.name))?);
        Ok(KernelId(self.kernels.len() - 1))
    }

    fn launch(&mut self, launch: &Launch) -> Result<()> {
        self.order = match self.order {
            BlockOrder::Forward => BlockOrder::Backward,
            BlockOrder::Backward => BlockOrder::Forward,
        };
        let kernel = &self.kernels[launch.kernel.0];
        let simulated = ptxsim::Launch {
            blocks: launch.blocks,
            threads: THREADS,
            shared_bytes: launch.shared_bytes as usize,
            parameters: &[&launch.table.to_le_bytes()],
            order: self.order,
        };
        kernel
            .run(&simulated, &mut self.memory)
            .with_context(|| format!("the kernel {} failed", kernel.name()))?;
        Ok(())
    }

    fn record(&mut self, launches: &[Launch]) -> Result<GraphId> {
        self.graphs.push(launches.to_vec());
        Ok(GraphId(self.graphs.len() - 1))
    }

    fn replay(&mut self, graph: GraphId) -> Result<()> {
        self.graphs[graph.0].clone().iter().try_for_each(|launch| self.launch(launch))
    }
}
