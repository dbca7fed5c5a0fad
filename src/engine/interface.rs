//! What an engine does: it takes tensors, queues kernels, and gives results back.

use anyhow::{Context, Result};

use super::epilogue::Epilogue;
use super::op::Op;
use super::output::{Output, Pending, Reading};
use super::tensor::{HostTensor, QTensor};

/// An op, and what happens to its result. An op that [has no epilogue](Op::has_epilogue) ignores this one.
pub type Call<'a> = (Op<'a>, Epilogue<'a>);

pub trait Engine: Send + Sync {
    /// The engine and what it runs on, for a run's record.
    fn describe(&self) -> String;

    /// The measured limit of all threads, in multiply-adds per second, if the engine knows how to find it.
    fn peak(&self, _integer: bool) -> Option<f64> {
        None
    }

    /// The bytes that new tensors can still take, if the engine has a memory of its own.
    fn free_memory(&self) -> Option<u64> {
        None
    }

    /// Queues one kernel, which serves all of `calls` side by side. None of them reads another's result.
    fn launch(&self, calls: &[Call]) -> Result<Vec<Output>>;

    /// Queues a copy into the engine's memory. An engine on the host has nothing to move.
    fn upload(&self, tensor: HostTensor) -> Result<QTensor> {
        Ok(tensor.0)
    }

    /// Waits for all that is queued, and gives these results. No other call waits.
    fn read(&self, results: Vec<Pending>) -> Result<Vec<Reading>> {
        Ok(results.into_iter().map(|result| result.0).collect())
    }
}

impl dyn Engine + '_ {
    /// Launches one op.
    pub fn run(&self, op: Op, epilogue: &Epilogue) -> Result<Output> {
        self.launch(&[(op, *epilogue)])?.pop().context("a kernel gave no result")
    }

    /// Launches one op whose result stays in float32, or that has no epilogue.
    pub fn run_exact(&self, op: Op) -> Result<Output> {
        self.run(op, &Epilogue::default())
    }

    /// Takes `x` through an epilogue, and so stores it again.
    pub fn copy(&self, x: &QTensor, epilogue: &Epilogue) -> Result<Output> {
        self.run(Op::Copy(x), epilogue)
    }

    /// Uploads float32 values as they are.
    pub fn upload_values(&self, values: Vec<f32>, shape: [usize; 4]) -> Result<QTensor> {
        self.upload(HostTensor::from_values(values, shape)?)
    }

    /// Waits for one result.
    pub fn read_one(&self, result: impl Into<Pending>) -> Result<Reading> {
        self.read(vec![result.into()])?.pop().context("an engine gave no result")
    }

    /// Waits for one tensor.
    pub fn read_tensor(&self, tensor: &QTensor) -> Result<HostTensor> {
        self.read_one(tensor)?.tensor()
    }
}
