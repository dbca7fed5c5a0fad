//! What a pass tells its dump, if it has one. A dump has the whole batch, however the ranks divide it.

use anyhow::Result;

use super::dump::{Afterwards, DumpLayout, DumpedBlocks, DumpedProduct, DumpedWrite};
use super::pass::Pass;
use crate::engine::{Blocks, Epilogue, Factors, Operand, QTensor, SummedAxis};
use crate::quant::{Role, SiteName, StoreRequest};

impl Pass<'_> {
    fn dumped_write(&self, site: SiteName, tensor: &QTensor, layout: DumpLayout) -> Result<DumpedWrite> {
        Ok(DumpedWrite {
            site: site.text(),
            layer: site.layer.to_owned(),
            role: site.role,
            choice: self.sites.site(site).with(|site| site.choice),
            tensor: self.whole(tensor)?,
            layout,
            blocks: None,
        })
    }

    pub(super) fn dump_write(&self, site: SiteName, tensor: &QTensor, request: StoreRequest) -> Result<()> {
        let Some(dump) = self.dump else { return Ok(()) };
        let layout = match site.role {
            Role::Activation | Role::Delta => DumpLayout::Batch,
            _ => DumpLayout::Parameter(format!("{}.{}", site.layer, site.tensor)),
        };
        let write = self.dumped_write(site, tensor, layout)?;
        let mut dumped = dump.lock();
        let place = dumped.writes.len();
        dumped.writes.push(write);
        dumped.unstored().for_each(|product| product.result = Some((place, request)));
        Ok(())
    }

    /// The `operand` was cast from `input`, along the `axis`.
    pub(super) fn dump_cast(
        &self,
        site: SiteName,
        operand: &Operand,
        (input, axis): (&QTensor, SummedAxis),
        filter_rank: Option<usize>,
    ) -> Result<()> {
        let Some(dump) = self.dump else { return Ok(()) };
        let mut write = self.dumped_write(
            site,
            &operand.values,
            filter_rank.map_or(DumpLayout::Batch, DumpLayout::Rank),
        )?;
        if let Some(Blocks { format, elements, scales }) = &operand.blocks {
            let blocks =
                Blocks { format: *format, elements: self.whole(elements)?, scales: self.whole(scales)? };
            write.blocks = Some(DumpedBlocks { blocks, axis, input: self.whole(input)? });
        }
        dump.lock().writes.push(write);
        Ok(())
    }

    /// `product` has this rank's share of each operand, and of the `factors`. Those that are cast have just been dumped.
    pub(super) fn dump_product(&self, mut product: DumpedProduct, are_cast: [bool; 2]) -> Result<()> {
        let Some(dump) = self.dump else { return Ok(()) };
        product.factors = product.factors.of_larger_batch(self.ranks.count());
        for operand in product.operands.iter_mut().filter(|operand| operand.filter_rank.is_none()) {
            operand.tensor = self.whole(&operand.tensor)?;
            operand.shape[0] *= self.ranks.count();
        }
        let mut dumped = dump.lock();
        let mut place = dumped.writes.len();
        for (operand, _) in product.operands.iter_mut().zip(are_cast).rev().filter(|(_, is_cast)| *is_cast) {
            place -= 1;
            operand.write = Some(place);
        }
        // A kernel may run more than once, to measure.
        let is_repeated = dumped.unstored().any(|earlier| earlier.product == product.product);
        dumped.products.extend(Some(product).filter(|_| !is_repeated));
        Ok(())
    }

    /// Says that the last product's sums are multiplied by this.
    pub(super) fn dump_factor(&self, factor: f32) {
        if let Some(dump) = self.dump {
            dump.lock().unstored().take(1).for_each(|product| product.factor = factor);
        }
    }

    /// Says that the last product's sums go through this epilogue.
    pub(super) fn dump_epilogue(&self, epilogue: &Epilogue) -> Result<()> {
        let Some(dump) = self.dump else { return Ok(()) };
        let is_of_batch =
            dump.lock().unstored().all(|product| !matches!(product.factors, Factors::FilterGradient { .. }));
        let whole = |x: &QTensor| if is_of_batch { self.whole(x) } else { Ok(x.clone()) };
        let derivative =
            epilogue.derivative.map(|(activation, output)| whole(output).map(|output| (activation, output)));
        let afterwards = Afterwards {
            bias: epilogue.bias.cloned(),
            add: epilogue.add.map(whole).transpose()?,
            derivative: derivative.transpose()?,
            activation: epilogue.activation,
        };
        if let Some(product) = dump.lock().unstored().next() {
            product.afterwards = afterwards;
        }
        Ok(())
    }
}
