//! The GPU engine as a [`Recorder`](engine::Recorder): beginning and ending a recording, and replaying one.

use std::sync::Arc;

use anyhow::{Context, Result};

use super::Gpu;
use super::memory::{Purpose, Region};
use super::plan::Planner;
use super::recorder::{ANSWERS, Phase, Piece, Recorded, Recorder, Slot};
use super::results::{IndexCheck, Meaning, Measurement, contents};
use super::variables::{Value, put_wide};
use crate::engine::{self, Pending, Phases, QTensor, Recording};
use crate::quant::StoreRequest;

fn codes_of(tensor: &QTensor) -> Option<&Region> {
    tensor.handle()?.downcast_ref()
}

fn measurement_of(result: &Pending) -> Option<&Measurement> {
    result.handle()?.downcast_ref()
}

/// A replay that is under way.
struct Replay {
    /// For each slot. An input has no region here.
    addresses: Vec<u64>,
    regions: Vec<Option<Region>>,
    values: Vec<Value>,
}

impl Replay {
    fn new(planner: &mut Planner, recorded: &Recorded, inputs: &[&QTensor]) -> Result<Self> {
        planner.queue.submit_all()?;
        planner.queue.recycle();
        planner.queue.replayed.ops += recorded.effort.ops;
        planner.queue.replayed.bytes += recorded.effort.bytes;
        let mut values = vec![Value::default(); recorded.variables];
        values[1..].iter_mut().zip(inputs).for_each(|(value, input)| value.shift = input.shift);
        let slots = recorded.slots.len();
        let mut replay =
            Self { addresses: Vec::with_capacity(slots), regions: Vec::with_capacity(slots), values };
        for slot in &recorded.slots {
            let (address, region) = match *slot {
                Slot::New(purpose, len) => {
                    let region = planner.queue.allocate(purpose, len)?;
                    (region.address(), Some(region))
                }
                Slot::Input(index) => {
                    let handle = inputs[index].handle().context("a replay's input is not on the device")?;
                    (contents::<Region>(handle)?.address(), None)
                }
            };
            replay.addresses.push(address);
            replay.regions.push(region);
        }
        Ok(replay)
    }

    fn send(&mut self, planner: &mut Planner, phase: &mut Phase, requests: &[StoreRequest]) -> Result<()> {
        for &StoreRequest { variable, shift, noise_key, .. } in requests {
            self.values[variable as usize] = Value { shift, noise_key };
        }
        for Piece { segment, addresses } in &mut phase.pieces {
            for &(place, slot, offset) in &*addresses {
                put_wide(
                    &mut segment.table[place as usize..],
                    self.addresses[slot as usize] + u64::from(offset),
                );
            }
            for &(place, follows) in &segment.notes {
                follows.fill(&mut segment.table[place as usize..], &self.values);
            }
            planner.queue.launcher.send(&mut *planner.queue.device, segment, true)?;
        }
        Ok(())
    }

    fn answer(&self, offset: usize, len: usize) -> Result<Region> {
        self.regions[ANSWERS]
            .as_ref()
            .and_then(|answers| answers.part(offset, len))
            .context("a replay has no answers")
    }

    fn results(&self, planner: &mut Planner, phase: &Phase) -> Result<Vec<Pending>> {
        for &(offset, limit) in &phase.index_checks {
            planner.index_checks.push(IndexCheck { fault: self.answer(offset, size_of::<u32>())?, limit });
        }
        let mut results = Vec::with_capacity(phase.results.len());
        for (offset, len, meaning) in &phase.results {
            let mut meaning = meaning.clone();
            if let Meaning::Store(request, _) = &mut meaning {
                Value { shift: request.shift, noise_key: request.noise_key } =
                    self.values[request.variable as usize];
            }
            results.extend(Measurement::pending(self.answer(*offset, *len)?, meaning));
        }
        Ok(results)
    }

    fn outputs(mut self, recorded: &Recorded) -> Result<Vec<QTensor>> {
        for (slot, region) in recorded.slots.iter().zip(&self.regions) {
            if let (Slot::New(Purpose::Accumulator, _), Some(region)) = (slot, region) {
                region.mark_cleared();
            }
        }
        let mut outputs = Vec::with_capacity(recorded.outputs.len());
        for output in &recorded.outputs {
            let codes = Arc::new(self.regions[output.slot].take().context("a replay lacks an output")?);
            let shift = self.values[output.variable as usize].shift;
            outputs.push(QTensor::on_device(codes, output.shape, output.format, shift, output.max_mantissa));
        }
        Ok(outputs)
    }
}

impl engine::Recorder for Gpu {
    fn begin(&self, inputs: &[&QTensor]) -> Result<()> {
        let mut planner = self.planner();
        planner.queue.submit_all()?;
        let inputs: Option<Vec<_>> =
            inputs.iter().map(|input| Some((codes_of(input)?, input.shift))).collect();
        planner.queue.recorder = inputs
            .and_then(|inputs| Recorder::new(&inputs, planner.queue.planned, planner.index_checks.len()));
        Ok(())
    }

    fn end_phase(&self, results: &[Pending]) -> Result<()> {
        let Planner { queue, index_checks, .. } = &mut *self.planner();
        if queue.recorder.is_some() {
            queue.submit()?;
        }
        let results: Option<Vec<_>> = results.iter().map(measurement_of).collect();
        queue.recorder.take_if(|recorder| {
            results.and_then(|results| recorder.end_phase(&results, index_checks)).is_none()
        });
        Ok(())
    }

    fn finish(&self, outputs: &[&QTensor]) -> Option<Recording> {
        let queue = &mut self.planner().queue;
        let recorder = queue.recorder.take()?;
        let outputs: Option<Vec<_>> =
            outputs.iter().map(|&output| Some((output, codes_of(output)?))).collect();
        Some(Box::new(recorder.finish(&outputs?, queue.planned)?))
    }

    fn replay(
        &self,
        recording: &mut Recording,
        inputs: &[&QTensor],
        phases: &mut dyn Phases,
    ) -> Result<Vec<QTensor>> {
        let recorded: &mut Recorded =
            recording.downcast_mut().context("a recording belongs to another engine")?;
        let mut replay = Replay::new(&mut self.planner(), recorded, inputs)?;
        for (number, phase) in recorded.phases.iter_mut().enumerate() {
            // The caller may read here, so the engine must not be locked.
            let requests = phases.begin(number)?;
            replay.send(&mut self.planner(), phase, &requests)?;
            let results = replay.results(&mut self.planner(), phase)?;
            phases.end(results);
        }
        replay.outputs(recorded)
    }
}
