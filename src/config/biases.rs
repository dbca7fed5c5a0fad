//! How `[bias_optimizer]` follows a layer of settings that changes `[optimizer]`.

use toml::Value;

use super::Settings;
use super::resolve::defaults_of;
use super::tables::value_at;

const RATE: &str = "optimizer.learning_rate";
const BIAS_RATE: &str = "bias_optimizer.learning_rate";
/// The biases share each of these for as long as the two tables agree on it. Decay and drops are their own.
const SHARED: [&str; 11] = [
    "method",
    "momentum",
    "rescale_momentum",
    "rho",
    "beta1",
    "beta2",
    "second_moment",
    "epsilon",
    "warmup_steps",
    "cosine_end",
    "final_share",
];

fn number(value: &Value) -> Option<f64> {
    value.clone().try_into().ok()
}

impl Settings {
    /// Whether they have a `[bias_optimizer]` that needs nothing from a layer below, as a stored run's does.
    fn has_whole_bias_optimizer(&self) -> bool {
        self.has("bias_optimizer.method") && self.has(BIAS_RATE)
    }

    /// The biases' rate in the same proportion to `rate` as to the present one.
    fn bias_rate_beside(&self, rate: f64) -> Option<f64> {
        let bias_rate = number(value_at(&self.table, BIAS_RATE)?)?;
        let recipe = defaults_of(self.path_at("model")?);
        let of_recipe = |key| value_at(&recipe, key).and_then(number);
        let present = value_at(&self.table, RATE).and_then(number).or(of_recipe(RATE))?;
        Some(match present {
            _ if rate == present => bias_rate,
            0.0 => rate * of_recipe(BIAS_RATE).zip(of_recipe(RATE)).map_or(1.0, |(biases, all)| biases / all),
            _ => rate * (bias_rate / present),
        })
    }

    /// Changes the biases' settings as `over` changes the other parameters'.
    pub(super) fn let_biases_follow(&mut self, over: &Self) {
        if over.has_whole_bias_optimizer() {
            return;
        }
        let rate = value_at(&over.table, RATE).and_then(number);
        if let Some(bias_rate) = rate.and_then(|rate| self.bias_rate_beside(rate)) {
            self.set(BIAS_RATE, bias_rate);
        }
        if !self.has_whole_bias_optimizer() {
            return;
        }
        for key in SHARED {
            let [of_all, of_biases] = ["optimizer", "bias_optimizer"].map(|table| format!("{table}.{key}"));
            if let Some(value) = value_at(&over.table, &of_all)
                && value_at(&self.table, &of_all) == value_at(&self.table, &of_biases)
            {
                self.set(&of_biases, value.clone());
            }
        }
    }
}
