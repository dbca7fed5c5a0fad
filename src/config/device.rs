//! Where a run's tensors live and its kernels run.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::support::error::usage;
use crate::support::suggestion;

/// The device changes a run's speed, and no bit of its results.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Device {
    #[default]
    Cpu,
    /// The NVIDIA GPU of this number.
    Cuda(usize),
    /// The GPU's kernels, in an interpreter on the host.
    Simulator,
}

impl Device {
    /// The refusal of several devices where one belongs.
    pub const LIST_REFUSAL: &str = "a run computes on one device; only the --device flag of `sweep` and `diagnose` takes \
                                    a list, over which it spreads the runs";

    /// Whether its tensors lie outside the host's memory.
    pub fn has_own_memory(self) -> bool {
        matches!(self, Self::Cuda(_))
    }
}

/// Reads digits alone, where `parse` would take a sign too.
fn number(digits: &str) -> Option<usize> {
    digits.parse().ok().filter(|_| digits.bytes().all(|digit| digit.is_ascii_digit()))
}

/// What may have been meant by a `name` that is no device's.
fn hint(name: &str) -> String {
    let word = name.trim_end_matches(|letter: char| !letter.is_alphabetic());
    let digits = name[word.len()..].trim_start_matches([':', '-', '_', ' ', '=']);
    match (word, number(digits)) {
        ("" | "cuda" | "gpu" | "nvidia", Some(number)) => format!("; did you mean `cuda:{number}`?"),
        ("gpu" | "nvidia", None) => "; did you mean `cuda`?".into(),
        ("cuda", None) => "; N is a GPU's number, from 0".into(),
        ("metal" | "mps" | "rocm" | "hip" | "vulkan", _) => "; the only GPUs supported are NVIDIA's".into(),
        ("sim", _) => "; did you mean `simulator`?".into(),
        _ => suggestion(word, ["cpu", "cuda", "simulator"]),
    }
}

impl Device {
    /// Of several devices that a sweep's runs are spread over, the one that takes the fewest settings. The CPU takes any.
    pub fn strictest_of(listed: &[Self]) -> anyhow::Result<Option<Self>> {
        for (index, device) in listed.iter().enumerate() {
            anyhow::ensure!(
                !listed[..index].contains(device),
                usage(format!("--device lists {device} twice; to give a device several runs, raise --jobs"))
            );
        }
        Ok(listed.iter().copied().find(|&device| device != Self::Cpu && listed.len() > 1))
    }
}

impl FromStr for Device {
    type Err = String;

    fn from_str(typed: &str) -> Result<Self, String> {
        let name = typed.trim().to_lowercase();
        match name.as_str() {
            "cpu" => Ok(Self::Cpu),
            "cuda" => Ok(Self::Cuda(0)),
            "simulator" => Ok(Self::Simulator),
            _ if name.contains(',') => Err(Self::LIST_REFUSAL.into()),
            _ => name.strip_prefix("cuda:").and_then(number).map(Self::Cuda).ok_or_else(|| {
                format!("`{typed}` is not one of cpu, cuda, cuda:N, simulator{}", hint(&name))
            }),
        }
    }
}

impl fmt::Display for Device {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Cpu => out.write_str("cpu"),
            Self::Cuda(number) => write!(out, "cuda:{number}"),
            Self::Simulator => out.write_str("simulator"),
        }
    }
}

impl TryFrom<String> for Device {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        name.parse()
    }
}

impl From<Device> for String {
    fn from(device: Device) -> Self {
        device.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::Device;

    #[test]
    fn names_are_read_in_any_case_and_written_so_that_they_read_back() {
        let cases = [
            ("cpu", Device::Cpu),
            ("CUDA", Device::Cuda(0)),
            (" Cuda:12", Device::Cuda(12)),
            ("Simulator", Device::Simulator),
        ];
        for (typed, device) in cases {
            assert_eq!(typed.parse(), Ok(device));
            assert_eq!(device.to_string().parse(), Ok(device));
        }
    }

    #[test]
    fn near_misses_are_refused_with_what_was_meant() {
        let cases = [
            ("gpu", "mean `cuda`?"),
            ("GPU:1", "mean `cuda:1`?"),
            ("cuda2", "mean `cuda:2`?"),
            ("3", "mean `cuda:3`?"),
            ("cdua", "mean `cuda`?"),
            ("simulater", "mean `simulator`?"),
            ("cuda:", "a GPU's number"),
            ("cuda:+1", "a GPU's number"),
            ("cuda:99999999999999999999999", "a GPU's number"),
            ("mps", "NVIDIA"),
            ("cuda:0,cuda:1", "one device"),
            ("", "not one of"),
            ("é€", "not one of"),
        ];
        for (typed, advice) in cases {
            let refusal = typed.parse::<Device>().unwrap_err();
            assert!(refusal.contains(advice), "{typed}: {refusal}");
        }
    }
}
