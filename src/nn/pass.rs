//! Where kernels meet sites.

use anyhow::Result;

use super::dump::Dump;
use super::shape::Shape;
use crate::engine::{Affine, ChannelSums, Elementwise, Engine, Epilogue, KernelOutput, QTensor};
use crate::quant::{Bins, Measurement, Quantizer, Role, SiteName, StoreRequest, bins_of};
use crate::support::parallel;
use crate::support::ranks::{ALONE, Ranks};

/// A histogram takes at most this many values from the start of each sampled write.
const HISTOGRAM_VALUES: usize = 1 << 20;
/// A task of this many values takes far longer than adding its bins to the others.
const HISTOGRAM_TASK_VALUES: usize = 1 << 16;

/// A stored tensor, with the per-channel sums that its kernel took if it was asked for any.
#[derive(Clone)]
pub struct Reduced {
    pub tensor: QTensor,
    pub sums: Option<ChannelSums>,
}

/// One use of a network, such as the critic's pass over real images. Each use has sites of its own.
#[derive(Clone, Copy)]
pub struct Pass<'a> {
    pub engine: &'a dyn Engine,
    pub quantizer: &'a Quantizer,
    /// Empty for a network's only use.
    pub usage: &'a str,
    /// Where to keep every stored tensor, if this step is dumped.
    pub dump: Option<&'a Dump>,
    /// Those that divide the batch. This process has only its own share of each activation and delta.
    pub ranks: &'a Ranks,
}

impl<'a> Pass<'a> {
    pub fn new(engine: &'a dyn Engine, quantizer: &'a Quantizer) -> Self {
        Self { engine, quantizer, usage: "", dump: None, ranks: &ALONE }
    }

    /// The same pass with other sites, such as an evaluation's, and no dump.
    pub fn with_quantizer(self, quantizer: &'a Quantizer) -> Self {
        Self { quantizer, dump: None, ..self }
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

    /// Runs `kernel` with the format and scale that the site chooses, and tells the site what it saw.
    ///
    /// A site that does not know its scale yet has the kernel run once more beforehand, only to measure.
    pub fn store(
        &self,
        name: SiteName,
        epilogue: Epilogue,
        kernel: impl Fn(&Epilogue) -> Result<KernelOutput>,
    ) -> Result<Reduced> {
        Ok(self.store_repeatably(name, epilogue, &kernel)?.0)
    }

    /// As [`Self::store`]. It also returns the request with which `kernel` gives the same codes again.
    pub(super) fn store_repeatably(
        &self,
        name: SiteName,
        epilogue: Epilogue,
        kernel: &dyn Fn(&Epilogue) -> Result<KernelOutput>,
    ) -> Result<(Reduced, StoreRequest)> {
        if !self.ranks.is_alone() && !matches!(name.role, Role::Activation | Role::Delta | Role::Operand) {
            return self.undivided().store_repeatably(name, epilogue, kernel);
        }
        let site = self.quantizer.site(name);
        let need = site.with(|site| site.measurement_needed());
        let feeds_histogram = site.with(|site| site.feeds_histogram());
        let samples_noise = site.with(|site| site.samples_noise());
        let mut unrounded = None;
        if need != Measurement::Nothing {
            // A site that measures every write keeps the float32 result, which is cheaper than computing it twice.
            let store =
                if need == Measurement::EveryExtremes { StoreRequest::EXACT } else { StoreRequest::MEASURE };
            let measured = self.join(kernel(&Epilogue { store, reduction: None, ..epilogue })?)?;
            if !measured.report.finite() {
                self.quantizer.check_write(&site, &site.with(|site| site.next_request()), &measured.report);
            }
            site.with(|site| site.measure(&measured.report))?;
            unrounded = measured.stored;
        }

        let store = StoreRequest { part: self.ranks.index(), ..site.with(|site| site.next_request()) };
        let output = match &unrounded {
            Some(unrounded) => self
                .engine
                .copy(unrounded, &Epilogue { reduction: epilogue.reduction, ..Epilogue::only(store) })?,
            None => kernel(&Epilogue { store, ..epilogue })?,
        };
        let mut output = self.join(output)?;
        self.quantizer.check_write(&site, &store, &output.report);
        site.with(|site| site.record(&store, &output.report))?;
        let sums = output.sums.take();
        let tensor = output.tensor()?;

        if samples_noise {
            // The stored tensor comes from the fused kernel all the same, so that measuring changes no result.
            let exact = Epilogue { store: StoreRequest::EXACT, reduction: None, ..epilogue };
            self.measure_noise(name, &unrounded.map_or_else(|| kernel(&exact)?.tensor(), Ok)?, &tensor)?;
        }
        if let Some(dump) = self.dump {
            dump.keep(name, &self.whole(&tensor)?);
        }
        if feeds_histogram {
            self.add_to_histogram(name, &tensor)?;
        }
        Ok((Reduced { tensor, sums }, store))
    }

    /// Adds the error of storing `unrounded` as `stored` to the site's statistics.
    pub(super) fn measure_noise(&self, name: SiteName, unrounded: &QTensor, stored: &QTensor) -> Result<()> {
        // Summing image by image gives the same powers however the batch is divided, and keeps few errors in memory.
        let of_image = |image| {
            let unrounded = unrounded.image(image)?;
            let terms = [(1.0, &stored.image(image)?), (-1.0, &unrounded)];
            let errors = self.engine.elementwise(Elementwise::Sum(&terms), &Epilogue::default())?.tensor()?;
            Ok([self.engine.sum_of_squares(&unrounded)?, self.engine.sum_of_squares(&errors)?])
        };
        let [images, ..] = unrounded.shape()?;
        let own: Vec<[f64; 2]> = parallel::collect(images, &of_image).into_iter().collect::<Result<_>>()?;
        let all = self.ranks.gather(&own)?;
        let [power, noise_power] = [0, 1].map(|index| all.iter().map(|powers| powers[index]).sum());
        self.quantizer.site(name).with(|site| site.state.tally.noise.add(power, noise_power));
        Ok(())
    }

    pub(super) fn add_to_histogram(&self, name: SiteName, tensor: &QTensor) -> Result<()> {
        let codes = tensor.codes.flatten_all()?;
        let len = tensor.len().min(HISTOGRAM_VALUES.saturating_sub(self.ranks.index() * tensor.len()));
        let bins_of_task = |task| {
            let positions = parallel::block(task, HISTOGRAM_TASK_VALUES, len);
            let part =
                QTensor { codes: codes.narrow(0, positions.start, positions.len())?, ..tensor.clone() };
            Ok(bins_of(&part.to_vec()?))
        };
        let own: Vec<Bins> = parallel::collect(len.div_ceil(HISTOGRAM_TASK_VALUES), &bins_of_task)
            .into_iter()
            .collect::<Result<_>>()?;
        let site = self.quantizer.site(name);
        self.ranks
            .gather(&own)?
            .iter()
            .for_each(|bins| site.with(|site| site.state.tally.add_to_histogram(bins)));
        Ok(())
    }

    /// Stores values that the host computed.
    pub fn store_values(&self, name: SiteName, values: Vec<f32>, shape: [usize; 4]) -> Result<QTensor> {
        let exact = QTensor::from_values(values, shape, self.engine.device())?;
        Ok(self.store(name, Epilogue::default(), |epilogue| self.engine.copy(&exact, epilogue))?.tensor)
    }

    /// Stores a batch of images of this shape, whose bytes are scaled by `affine`, at the site `input.output`.
    pub fn store_pixels(&self, pixels: &[u8], shape: Shape, affine: &Affine) -> Result<QTensor> {
        let images = pixels.len() / shape.values();
        let x = &QTensor::from_bytes(pixels, shape.batch_of(images), self.engine.device())?;
        let normalize =
            |epilogue: &Epilogue| self.engine.elementwise(Elementwise::Normalize { x, affine }, epilogue);
        Ok(self.store(self.site("input", "output", Role::Activation), Epilogue::default(), normalize)?.tensor)
    }
}
