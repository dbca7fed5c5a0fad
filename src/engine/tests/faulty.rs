//! Engines with a planted fault, to show that the checks find it.

use anyhow::Result;

use crate::engine::*;
use crate::format::Rounding;
use crate::quant::StoreRequest;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// Rounds toward zero, whatever was asked for.
    Truncates,
    /// Leaves out the tensor that an epilogue should add.
    DropsShortcuts,
    /// Leaves out the reduction.
    TakesNoSums,
}

/// An engine whose epilogues have a fault.
pub struct Faulty(pub Box<dyn Engine>, pub Fault);

impl Faulty {
    fn spoil<'a>(&self, epilogue: &Epilogue<'a>) -> Epilogue<'a> {
        match self.1 {
            Fault::Truncates => Epilogue {
                store: StoreRequest { rounding: Rounding::TowardZero, ..epilogue.store },
                ..*epilogue
            },
            Fault::DropsShortcuts => Epilogue { add: None, ..*epilogue },
            Fault::TakesNoSums => Epilogue { reduction: None, ..*epilogue },
        }
    }
}

impl Engine for Faulty {
    fn describe(&self) -> String {
        format!("{:?}", self.1)
    }

    fn launch(&self, calls: &[Call]) -> Result<Vec<Output>> {
        let spoil = |(op, epilogue): &Call<'_>| match (*op, self.1) {
            (Op::Cast(cast), Fault::Truncates) => {
                self.0.run_exact(Op::Cast(BlockCast { rounding: Rounding::TowardZero, ..cast }))
            }
            _ => self.0.run(*op, &self.spoil(epilogue)),
        };
        calls.iter().map(spoil).collect()
    }
}
