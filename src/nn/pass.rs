//! Where kernels meet sites.

use anyhow::Result;

use super::Dump;
use crate::engine::{Affine, ChannelSums, Elementwise, Engine, Epilogue, KernelOutput, QTensor};
use crate::quant::{Need, Quantizer, Role, SiteName, StoreRequest};

/// A histogram takes at most this many values from the start of each sampled write.
const HISTOGRAM_VALUES: usize = 1 << 20;

/// One use of a network, such as the critic's pass over real images. Each use has sites of its own.
#[derive(Clone, Copy)]
pub struct Pass<'a> {
    pub engine: &'a dyn Engine,
    pub quantizer: &'a Quantizer,
    /// Empty for a network's only use.
    pub usage: &'a str,
    /// Where to keep every stored tensor, if this step is dumped.
    pub dump: Option<&'a Dump>,
}

impl<'a> Pass<'a> {
    pub fn new(engine: &'a dyn Engine, quantizer: &'a Quantizer) -> Self {
        Self { engine, quantizer, usage: "", dump: None }
    }

    pub fn with_usage(self, usage: &'a str) -> Self {
        Self { usage, ..self }
    }

    pub fn site<'n>(&self, layer: &'n str, tensor: &'n str, role: Role) -> SiteName<'n>
    where
        'a: 'n,
    {
        SiteName { layer, tensor, usage: self.usage, role }
    }

    /// Runs `kernel` with the store that the site chooses, and tells the site what it saw.
    pub fn store(
        &self,
        name: SiteName,
        epilogue: Epilogue,
        kernel: impl Fn(&Epilogue) -> Result<KernelOutput>,
    ) -> Result<(QTensor, Option<ChannelSums>)> {
        let site = self.quantizer.site(name);
        let (need, sampled) = site.with(|site| (site.need(), site.keeps_histogram && site.samples_next()));
        let mut exact = None;
        if need != Need::Nothing {
            // To measure at every write, holding the result for a moment beats computing it twice.
            let store = if need == Need::EveryExtremes { StoreRequest::EXACT } else { StoreRequest::MEASURE };
            let measured = kernel(&Epilogue { store, reduction: None, ..epilogue })?;
            site.with(|site| site.measure(&measured.seen))?;
            exact = measured.stored;
        }
        let store = site.with(|site| site.store());
        let mut written = match exact {
            Some(exact) => self
                .engine
                .copy(&exact, &Epilogue { reduction: epilogue.reduction, ..Epilogue::only(store) })?,
            None => kernel(&Epilogue { store, ..epilogue })?,
        };
        site.with(|site| site.record(&store, &written.seen))?;
        let sums = written.sums.take();
        let stored = written.tensor()?;
        if let Some(dump) = self.dump {
            dump.keep(name, &stored);
        }
        if sampled {
            let head = stored.codes.flatten_all()?.narrow(0, 0, stored.len().min(HISTOGRAM_VALUES))?;
            let values = QTensor { codes: head, ..stored.clone() }.to_vec()?;
            site.with(|site| site.state.tally.observe(&values));
        }
        Ok((stored, sums))
    }

    /// Stores values that the host computed.
    pub fn store_values(&self, name: SiteName, values: Vec<f32>, shape: [usize; 4]) -> Result<QTensor> {
        let exact = QTensor::from_values(values, shape, self.engine.device())?;
        Ok(self.store(name, Epilogue::default(), |epilogue| self.engine.copy(&exact, epilogue))?.0)
    }

    /// Stores a batch of RGB bytes, scaled by `lines`, as the output of `layer`.
    pub fn store_pixels(&self, layer: &str, pixels: &[u8], side: usize, lines: &Affine) -> Result<QTensor> {
        let x = &QTensor::from_bytes(
            pixels,
            [pixels.len() / (side * side * 3), side, side, 3],
            self.engine.device(),
        )?;
        let normalize =
            |epilogue: &Epilogue| self.engine.elementwise(Elementwise::Normalize { x, lines }, epilogue);
        Ok(self.store(self.site(layer, "output", Role::Activation), Epilogue::default(), normalize)?.0)
    }
}
