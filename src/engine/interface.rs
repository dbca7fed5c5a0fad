//! What an engine does: it takes tensors, queues kernels, and gives results back.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};

use super::epilogue::Epilogue;
use super::foreign::Guest;
use super::op::Op;
use super::output::{Output, Pending, Reading};
use super::recording::Recorder;
use super::tensor::{HostTensor, QTensor};

/// An op, and what happens to its result. An op that [has no epilogue](Op::has_epilogue) ignores this one.
pub type Call<'a> = (Op<'a>, Epilogue<'a>);

/// What an engine has done with its device.
pub struct DeviceActivity {
    /// The device's own launches, each of which may serve several ops, and how many of them were replayed from graphs.
    pub launches: u64,
    pub replayed: u64,
    /// How many ops the host planned, and how many others it replayed from a [`Recording`](super::Recording).
    pub planned_ops: u64,
    pub replayed_ops: u64,
    /// What its kernels read and wrote, if each op moves each of its buffers once.
    pub bytes_moved: u64,
    /// How long the host waited for it.
    pub waiting: Duration,
    /// The most of its memory that was in use.
    pub peak_bytes: u64,
    /// By the names of each launch's ops, if launches are being timed.
    pub launch_times: BTreeMap<String, Duration>,
}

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

    /// The same for bytes, which become the integers that they are.
    fn upload_pixels(&self, bytes: &[u8], shape: [usize; 4]) -> Result<QTensor> {
        self.upload(HostTensor::from_pixels(bytes, shape)?)
    }

    /// Waits for all that is queued, and gives these results. No other call waits.
    fn read(&self, results: Vec<Pending>) -> Result<Vec<Reading>> {
        results.into_iter().map(Pending::into_reading).collect()
    }

    /// Present if ops take the host so long, beside their kernels, that replaying them is worth it.
    fn recorder(&self) -> Option<&dyn Recorder> {
        None
    }

    /// Present if it can work on a caller's stream and memory.
    fn guest(&self) -> Option<&dyn Guest> {
        None
    }

    /// Whether to compile a kernel of its own for all work, and not only for what keeps coming back. No result changes.
    fn specialize_at_once(&self, _is_eager: bool) {}

    /// From now on, an engine with a device times each launch there.
    fn time_launches(&self) -> Result<()> {
        Ok(())
    }

    /// Since the last call, if the engine has a device.
    fn take_activity(&self) -> Option<DeviceActivity> {
        None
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
