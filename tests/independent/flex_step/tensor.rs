//! Tensors as they are stored, and a kernel's results before their store.

/// Images, channels, height and width. For filters: outputs, inputs, height and width.
pub type Shape = [usize; 4];

#[derive(Clone)]
pub struct Stored {
    pub shape: Shape,
    pub mantissas: Vec<i64>,
    /// 2^−e.
    pub scale: f64,
}

impl Stored {
    pub fn value(&self, at: usize) -> f64 {
        self.mantissas[at] as f64 * self.scale
    }

    pub fn channel_of(&self, at: usize) -> usize {
        at / (self.shape[2] * self.shape[3]) % self.shape[1]
    }
}

/// One number that a kernel is about to store.
#[derive(Clone, Copy)]
pub struct Number {
    pub value: f64,
    /// How far float32 arithmetic may stray from `value`. It is zero where the rules fix every rounding.
    pub slack: f64,
}

impl Number {
    pub fn exactly(value: f64) -> Self {
        Self { value, slack: 0.0 }
    }

    /// An exact sum, converted once to float32 and scaled.
    pub fn from_integer(sum: i64, scale: f64) -> Self {
        Self::exactly(f64::from(sum as f32) * scale)
    }

    /// A sum of terms that a kernel may compute in float32 and in any order, with a few roundings to each.
    pub fn from_terms(terms: &[f64]) -> Self {
        let magnitude: f64 = terms.iter().map(|term| term.abs()).sum();
        Self { value: terms.iter().sum(), slack: 2.0 * f64::from(f32::EPSILON) * magnitude }
    }
}

pub struct Unstored {
    pub shape: Shape,
    pub numbers: Vec<Number>,
}

impl Unstored {
    pub fn from_fn(shape: Shape, number: impl Fn(usize) -> Number) -> Self {
        Self { shape, numbers: (0..shape.iter().product()).map(number).collect() }
    }

    /// Adds a shortcut or an earlier delta, if there is one, in float32.
    pub fn plus(mut self, addend: Option<&Stored>) -> Self {
        let Some(addend) = addend else { return self };
        for (at, number) in self.numbers.iter_mut().enumerate() {
            number.value = f64::from((number.value + addend.value(at)) as f32);
            if number.slack > 0.0 {
                number.slack += f64::from(f32::EPSILON) * number.value.abs();
            }
        }
        self
    }

    pub fn relu(mut self) -> Self {
        self.numbers.iter_mut().for_each(|number| number.value = number.value.max(0.0));
        self
    }

    /// Applies the derivative of the ReLU that stored `output`. It passes nothing at exactly zero.
    pub fn through_relu(mut self, output: &Stored) -> Self {
        for (number, &mantissa) in self.numbers.iter_mut().zip(&output.mantissas) {
            if mantissa == 0 {
                *number = Number::exactly(0.0);
            }
        }
        self
    }
}
