//! Storing tensors in a format.

use std::cell::Cell;
use std::sync::Arc;

use anyhow::ensure;
use serde::{Deserialize, Serialize};

use super::format::Format;
use super::settings::Settings;
use super::stored::Stored;
use super::{Result, attempt};
use crate::config::{self, Purpose};
use crate::engine::CastForm;
use crate::engine::{CudaMemory, Engine, Foreign, QTensor, SummedAxis};
use crate::nn::{Pass, Sites};
use crate::quant::{
    self, Choice, LayerKind, LogOptions, OperandId, OperandKind, ProductKind, QuantRules, Quantizer,
    SharedSite, SiteName,
};
use crate::support::error::{Error, usage};
use crate::train::Workplace;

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
    workplace: Arc<Workplace>,
    role: Role,
    sites: Sites,
    name: SiteName<'static>,
    site: SharedSite,
}

impl Site {
    /// Takes the keys that describe numbers: `format`, `rounding`, `scaling` with its policy's table, `seed` and others.
    pub fn new(settings: Settings, role: Role) -> Result<Self> {
        let site = Self::taking_tiles(settings, role)?;
        let Some(tiled) = site.choice().block.filter(|block| block.breadth > 1) else { return Ok(site) };
        Err(Error::of(usage(format!(
            "{tiled} shares a scale among the rows of a tile, and each line here is cast by itself; give blocks of one \
             row, or cast a matrix by multiplying it with the identity in `flextrain matmul`"
        ))))
    }

    /// As [`Self::new`], for tensors that come with their axes.
    #[doc(hidden)]
    pub fn taking_tiles(settings: Settings, role: Role) -> Result<Self> {
        attempt(|| {
            let purpose = Purpose::Site { layer: LAYER, role: role.in_rules(), operand: role.operand() };
            let config = config::Settings::without_network().under(settings.0).resolve_for(purpose)?;
            Self::with_rules(Arc::new(Workplace::new(&config)?), config.rules(), config.seed, role)
        })
    }

    /// For a tensor that is cast once. A flex format takes its scale from that tensor's maximum, unless `scaling` is set.
    #[doc(hidden)]
    pub fn for_one_cast(settings: Settings) -> Result<Self> {
        let site = Self::taking_tiles(settings.clone(), Role::Activation)?;
        match site.format().is_flex() && !settings.has("scaling") {
            true => Self::taking_tiles(settings.with("scaling", "current-max"), Role::Activation),
            false => Ok(site),
        }
    }

    fn with_rules(
        workplace: Arc<Workplace>,
        rules: QuantRules,
        seed: u64,
        role: Role,
    ) -> anyhow::Result<Self> {
        let choice = choose(&rules, role)?;
        let sites = Sites::from(Quantizer::new(rules, seed, LogOptions::default()));
        let name = SiteName { layer: LAYER, tensor: "output", part: "", usage: "", role: role.in_rules() };
        let site = match choice.block {
            Some(_) => sites.operand_site(name, role.operand()),
            None => sites.site(name),
        };
        Ok(Self { workplace, role, sites, name, site })
    }

    /// A site with the same settings and this seed, which has stored nothing.
    #[doc(hidden)]
    pub fn afresh(&self, seed: u64) -> Result<Self> {
        attempt(|| Self::with_rules(self.workplace.clone(), self.sites.rules().clone(), seed, self.role))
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
            let axis = SummedAxis::along_row([1, values.len() / row_length, row_length], row_length);
            Ok(self.store_in_detail(&values.to_vec().into(), axis)?)
        })
    }

    /// Does `work` on the caller's `values`, which fill the `axis`.
    fn with_values<T: Send>(
        &self,
        values: &Foreign,
        axis: SummedAxis,
        work: impl FnOnce(&Pass, QTensor) -> anyhow::Result<T> + Send,
    ) -> Result<T> {
        let shape = [1, 1, axis.planes * axis.rows * axis.columns, 1];
        let run = |engine: &dyn Engine| {
            let pass = Pass::new(engine, &self.sites);
            let outcome = work(&pass, engine.borrow_values(values, shape)?);
            pass.flush_or_forget().and(outcome)
        };
        attempt(|| self.workplace.run(values.stream(), run))
    }

    /// As [`Self::store_rows`], with blocks along any axis.
    #[doc(hidden)]
    pub fn store_in_detail(&mut self, values: &Foreign, axis: SummedAxis) -> Result<Stored> {
        self.with_values(values, axis, |pass, x| Stored::at(pass, (self.name, &self.site), x, axis))
    }

    /// The same for the values alone, which are returned or put in the `room`.
    #[doc(hidden)]
    pub fn store_values(
        &mut self,
        values: &Foreign,
        axis: SummedAxis,
        room: Option<CudaMemory>,
    ) -> Result<Vec<f32>> {
        self.with_values(values, axis, |pass, x| {
            pass.engine.hand_over(pass.cast((self.name, &self.site), x, axis, CastForm::Values)?.values, room)
        })
    }
}

/// Rounds one tensor to the nearest values of a format. A flex format takes its scale from the tensor's own maximum.
///
/// For any other rounding or scaling, use a [`Site`].
pub fn cast(values: &[f32], format: Format) -> Result<Stored> {
    thread_local! {
        /// Working out the settings takes far longer than a small cast, so the last format's are kept.
        static LAST: Cell<Option<(Format, Site)>> = const { Cell::new(None) };
    }
    let mut site = match LAST.take().filter(|(last, _)| *last == format) {
        Some((_, site)) => site.afresh(0)?,
        None => {
            let mut settings = Settings::new().with("format", format.to_string());
            let definitions = format.0.definitions();
            if !definitions.is_empty() {
                settings = settings.with("formats", attempt(|| Ok(toml::Value::try_from(definitions)?))?);
            }
            Site::for_one_cast(settings)?
        }
    };
    let stored = site.store(values);
    LAST.set(Some((format, site)));
    stored
}
