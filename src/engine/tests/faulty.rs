//! Engines with a planted fault, to show that the checks find it.

use anyhow::Result;
use candle_core::Device;

use crate::engine::*;
use crate::format::Rounding;
use crate::quant::Store;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Truncates,
    DropsShortcuts,
    TakesNoSums,
}

pub struct Faulty(pub Box<dyn Engine>, pub Fault);

impl Faulty {
    fn spoil<'a>(&self, finish: &Finish<'a>) -> Finish<'a> {
        match self.1 {
            Fault::Truncates => {
                Finish { store: Store { rounding: Rounding::TowardZero, ..finish.store }, ..*finish }
            }
            Fault::DropsShortcuts => Finish { add: None, ..*finish },
            Fault::TakesNoSums => Finish { gather: None, ..*finish },
        }
    }
}

impl Engine for Faulty {
    fn describe(&self) -> String {
        format!("{:?}", self.1)
    }

    fn device(&self) -> &Device {
        self.0.device()
    }

    fn conv(&self, x: &Stored, filter: &Stored, window: Window, finish: &Finish) -> Result<Written> {
        self.0.conv(x, filter, window, &self.spoil(finish))
    }

    fn conv_input_gradient(
        &self,
        delta: &Stored,
        filter: &Stored,
        window: Window,
        size: [usize; 2],
        finish: &Finish,
    ) -> Result<Written> {
        self.0.conv_input_gradient(delta, filter, window, size, finish)
    }

    fn conv_filter_gradient(
        &self,
        x: &Stored,
        delta: &Stored,
        window: Window,
        finish: &Finish,
    ) -> Result<Written> {
        self.0.conv_filter_gradient(x, delta, window, finish)
    }

    fn pool(&self, x: &Stored, pooling: Pooling, window: Window, finish: &Finish) -> Result<Written> {
        self.0.pool(x, pooling, window, finish)
    }

    fn pool_gradient(
        &self,
        x: &Stored,
        delta: &Stored,
        pooling: Pooling,
        window: Window,
        finish: &Finish,
    ) -> Result<Written> {
        self.0.pool_gradient(x, delta, pooling, window, finish)
    }

    fn map(&self, map: Map, finish: &Finish) -> Result<Written> {
        self.0.map(map, &self.spoil(finish))
    }

    fn count_equal(&self, a: &Stored, b: &Stored) -> Result<u64> {
        self.0.count_equal(a, b)
    }
}
