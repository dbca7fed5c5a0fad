//! Storing tensors in a format.

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};

use super::format::Format;
use super::settings::Settings;
use super::stored::{Scales, Stored};
use super::{Result, attempt};
use crate::config::{self, Purpose};
use crate::engine::{BlockCast, Engine, Op, QTensor, SummedAxis};
use crate::format::BlockFormat;
use crate::nn::{Pass, Sites};
use crate::quant::{
    self, Choice, LayerKind, LogOptions, OperandId, OperandKind, ProductKind, QuantRules, Quantizer,
    SharedSite, SiteName, StoreRequest,
};
use crate::support::error::usage;
use crate::train;

/// What messages and layer rules call the site's layer.
const LAYER: &str = "input";

/// What a site's tensors are for, which picks its settings under `roles`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// A layer's output.
    #[default]
    Activation,
    /// The gradient of the loss with respect to an activation.
    Delta,
    /// A layer's parameters.
    Weight,
    /// The gradient of the loss with respect to a weight.
    Gradient,
    /// The optimizer's state, such as momentum.
    State,
    /// Batch norm's γ and β.
    Norm,
}

impl Role {
    fn in_rules(self) -> quant::Role {
        match self {
            Self::Activation => quant::Role::Activation,
            Self::Delta => quant::Role::Delta,
            Self::Weight => quant::Role::Weight,
            Self::Gradient => quant::Role::Gradient,
            Self::State => quant::Role::State,
            Self::Norm => quant::Role::Norm,
        }
    }

    /// The operand as which a tensor of this role is cast.
    fn operand(self) -> OperandId {
        let (product, operand) = match self {
            Self::Weight => (ProductKind::Forward, OperandKind::Weight),
            Self::Delta => (ProductKind::InputGradient, OperandKind::Delta),
            _ => (ProductKind::Forward, OperandKind::Input),
        };
        OperandId { layer_kind: LayerKind::Inner, product, operand }
    }
}

/// What tensors become: an operand in a block format, if the rules name one, and else a stored tensor.
fn choose(rules: &QuantRules, role: Role) -> anyhow::Result<Choice> {
    let cast = rules.choose_operand(LAYER, role.operand());
    ensure!(
        cast.is_none_or(|choice| choice.block.is_some()),
        usage("`products.format` means nothing for one tensor; give the format as --format")
    );
    if let Some(tiled) = cast.and_then(|choice| choice.block).filter(|block| block.breadth > 1) {
        return Err(usage(format!(
            "{tiled} shares a scale among the rows of a tile, and each line here is cast by itself; give blocks of one \
             row, or cast a matrix by multiplying it with the identity in `flextrain matmul`"
        )));
    }
    Ok(cast.unwrap_or_else(|| rules.choose(LAYER, role.in_rules())))
}

/// One place where tensors are stored again and again, such as a layer's output. It keeps its policy's history, so
/// under Autoflex each tensor's scale is predicted from the earlier ones.
///
/// ```
/// use flextrain::{Role, Settings, Site};
///
/// let mut site = Site::new(Settings::new().with("format", "flex16+5"), Role::Activation)?;
/// assert!(!site.store(&[1.0])?.has_overflowed);
/// assert!(site.store(&[1000.0])?.has_overflowed);
/// # Ok::<(), flextrain::Error>(())
/// ```
pub struct Site {
    engine: Box<dyn Engine>,
    sites: Sites,
    name: SiteName<'static>,
    site: SharedSite,
}

impl Site {
    /// Takes the keys that describe numbers: `format`, `rounding`, `scaling` with its policy's table, `seed` and others.
    pub fn new(settings: Settings, role: Role) -> Result<Self> {
        attempt(|| {
            let purpose = Purpose::Site { layer: LAYER, role: role.in_rules(), operand: role.operand() };
            let config = config::Settings::without_network().under(settings.0).resolve_for(purpose)?;
            let choice = choose(&config.rules(), role)?;
            let sites = Sites::from(Quantizer::new(config.rules(), config.seed, LogOptions::default()));
            let name =
                SiteName { layer: LAYER, tensor: "output", part: "", usage: "", role: role.in_rules() };
            let site = match choice.block {
                Some(_) => sites.operand_site(name, role.operand()),
                None => sites.site(name),
            };
            Ok(Self { engine: train::engine(&config)?, sites, name, site })
        })
    }

    fn choice(&self) -> Choice {
        self.site.with(|site| site.choice)
    }

    /// The format that its settings come to.
    pub fn format(&self) -> Format {
        Format(self.choice().named_format())
    }

    /// Holds Flexpoint's exponent e at this value, in place of a policy. Returns the shift that it stands for.
    pub fn hold_exponent(&mut self, exponent: i32) -> Result<i32> {
        attempt(|| {
            let format = self.choice().format;
            let shifts = format.shifts().ok_or_else(|| {
                usage(format!(
                    "--exponent needs a flex format or a float of up to six exponent bits, and {} has no shared exponent",
                    self.format()
                ))
            })?;
            let [least, greatest] = [*shifts.end(), *shifts.start()].map(|shift| format.exponent(shift));
            ensure!(
                (least..=greatest).contains(&exponent),
                usage(format!(
                    "--exponent is {exponent}, but that of {format} goes from {least} to {greatest}"
                ))
            );
            let shift = format.shift(exponent);
            self.site.with(|site| site.hold_shift(shift));
            Ok(shift)
        })
    }

    /// Stores the next tensor. A block format takes it as one row.
    ///
    /// NaN or infinity in a format that has neither is [`Error::Diverged`](crate::Error::Diverged).
    pub fn store(&mut self, values: &[f32]) -> Result<Stored> {
        self.store_rows(values, values.len())
    }

    /// As [`Self::store`], for rows of `row_length` values. Blocks run along each row, whose last one may be short.
    pub fn store_rows(&mut self, values: &[f32], row_length: usize) -> Result<Stored> {
        attempt(|| {
            ensure!(!values.is_empty(), usage("a tensor needs at least one value"));
            ensure!(
                values.len().is_multiple_of(row_length),
                usage(format!("{} values do not make whole rows of {row_length}", values.len()))
            );
            let input = self.engine.upload_values(values.to_vec(), [1, 1, values.len(), 1])?;
            match self.choice().block {
                Some(format) => self.cast_blocks(&input, values, row_length, format),
                None => self.store_tensor(&input),
            }
        })
    }

    /// Whether the write that was just recorded overflowed.
    fn take_overflow(&self) -> bool {
        self.site.with(|site| std::mem::take(&mut site.state.tally)).overflows > 0
    }

    fn store_tensor(&self, input: &QTensor) -> anyhow::Result<Stored> {
        let pass = Pass::new(&*self.engine, &self.sites);
        let stored = pass.store_op(self.name, Op::Copy(input))?;
        let read = pass.read(vec![(&stored).into()])?.remove(0).tensor()?;
        let shift = read.shift();
        let exponent = self.choice().policy.map(|_| read.format().exponent(shift));
        Ok(Stored {
            format: self.format(),
            values: read.values(),
            codes: read.codes(),
            scales: Scales::Tensor { shift, exponent },
            gamma: read.max_mantissa(),
            has_overflowed: self.take_overflow(),
        })
    }

    /// `x` holds the `values`.
    fn cast_blocks(
        &self,
        x: &QTensor,
        values: &[f32],
        row_length: usize,
        format: BlockFormat,
    ) -> anyhow::Result<Stored> {
        let engine = &*self.engine;
        let request @ StoreRequest { rounding, noise_key, .. } = self.site.with(|site| site.next_request());
        let axis = SummedAxis::along_row([1, values.len() / row_length, row_length], row_length);
        let cast =
            BlockCast { x, axis, format, rounding, noise_key, keeps_blocks: true, whole_maximum: None };
        let mut output = engine.run_exact(Op::Cast(cast))?;
        let measured = output.take_measured()?;
        let operand = output.operand(format)?;
        let elements = &operand.blocks.as_ref().context("the cast kept no elements")?.elements;
        let mut readings =
            engine.read(vec![measured, elements.into(), (&operand.values).into()])?.into_iter();
        let mut next = || readings.next().context("an engine gave no result");
        let (report, elements, cast_values) = (next()?.cast_report()?, next()?.tensor()?, next()?.tensor()?);
        self.site.with(|site| site.record_cast(&request, &report))?;

        let scaler = format.scaler(|| report.largest_input);
        let blocks = values.chunks(row_length).flat_map(|row| row.chunks(format.length));
        let scales = Vec::from_iter(blocks.map(|block| scaler.scale_of(block)));
        let (_, step) = format.element.code_format();
        // A block's scale marks it as NaN. Its elements may have no such code.
        let code = |element: f32| if element.is_nan() { 0.0 } else { element / step as f32 };
        Ok(Stored {
            format: self.format(),
            values: cast_values.values(),
            codes: elements.values().into_iter().map(code).collect(),
            scales: Scales::Blocks {
                scales: scales.iter().map(|scale| scale.scale).collect(),
                patterns: scales.iter().map(|scale| format.scale.encode(scale.code).0).collect(),
                tensor_scale: format.is_two_level().then(|| scaler.tensor_scale()),
            },
            gamma: report.largest_element.into(),
            has_overflowed: self.take_overflow(),
        })
    }
}

/// Rounds one tensor to the nearest values of a format. A flex format takes its scale from the tensor's own maximum.
///
/// For any other rounding or scaling, use a [`Site`].
pub fn cast(values: &[f32], format: Format) -> Result<Stored> {
    let mut settings = Settings::new().with("format", format.to_string());
    let definitions = format.0.definitions();
    if !definitions.is_empty() {
        settings = settings.with("formats", attempt(|| Ok(toml::Value::try_from(definitions)?))?);
    }
    if format.is_flex() {
        settings = settings.with("scaling", "current-max");
    }
    Site::new(settings, Role::Activation)?.store(values)
}
