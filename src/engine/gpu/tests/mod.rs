//! The GPU engine in the simulator. The tests of `engine/tests` run on it too, by way of [`twin::Twin`].

pub mod twin;

use self::twin::{Twin, simulator};
use crate::selftest;

#[test]
fn every_kernel_of_every_case_gives_the_cpus_bits() {
    let outcomes =
        selftest::check_device(&selftest::engine_cases(), &|| Ok(Box::new(Twin::new(simulator(2)))));
    let failures = Vec::from_iter(
        outcomes
            .iter()
            .filter_map(|outcome| Some(format!("{}: {:#}", outcome.name, outcome.result.as_ref().err()?))),
    );
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
