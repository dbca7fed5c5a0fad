use std::io::Write;

use super::*;
use crate::engine::ARITHMETIC_VERSION;
use crate::engine::cpu::{self, Isa};
use crate::engine::tests::faulty::{Fault, Faulty};
use crate::engine::tests::{oracle, tuned};
use crate::support::name_of;

/// Each arithmetic version, with how many pins it began with and their CRC-32. Never edit a row: add one.
const VERSIONS: [(u32, usize, u32); 2] = [(1, 45, 0x80e2f64c), (2, 83, 0x5cbbc1a6)];

fn failures<T>(outcomes: Vec<Outcome<T>>) -> Vec<String> {
    let failure =
        |Outcome { name, result }: Outcome<T>| result.err().map(|error| format!("{name}: {error:#}"));
    outcomes.into_iter().filter_map(failure).collect()
}

#[test]
#[allow(clippy::explicit_write, reason = "the test harness would hide what `eprintln!` writes")]
fn every_instruction_set_gives_the_pinned_hashes() {
    for isa in Isa::ALL {
        match cpu::engine(isa) {
            Some(engine) => assert_eq!(failures(check_pins(&engine_cases(), &*engine)), [""; 0], "{isa:?}"),
            None => writeln!(std::io::stderr(), "pins skipped on {}: this processor lacks it", name_of(&isa))
                .unwrap(),
        }
    }
}

#[test]
fn images_load_with_the_pinned_hashes() {
    assert_eq!(failures(check_pins(&image_cases(), &*tuned()[0])), [""; 0]);
}

#[test]
fn the_thread_count_changes_no_hash() {
    for threads in [1, 7] {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).stack_size(16 << 20).build().unwrap();
        assert_eq!(failures(pool.install(|| check_pins(&engine_cases(), &*tuned()[0]))), [""; 0]);
    }
}

#[test]
fn a_changed_pin_needs_a_new_arithmetic_version() {
    let (version, count, checksum) = VERSIONS[VERSIONS.len() - 1];
    assert_eq!(version, ARITHMETIC_VERSION, "add a row to VERSIONS");
    let pins = Vec::from_iter(PINS.lines().take(count)).join("\n");
    assert_eq!(
        crc32fast::hash(pins.as_bytes()),
        checksum,
        "raise ARITHMETIC_VERSION, and add a row to VERSIONS"
    );
    assert_eq!(PINS.lines().count(), engine_cases().len() + image_cases().len(), "a pin has no case");
}

#[test]
fn the_candle_engine_agrees_at_every_kernel_of_every_case() {
    assert_eq!(failures(compare(&engine_cases(), &*tuned()[0], &*oracle())), [""; 0]);
}

#[test]
fn a_faulty_engine_fails_both_checks() {
    let cases = &runs::cases()[..1];
    for (fault, symptom) in
        [(Fault::Truncates, "stores"), (Fault::DropsShortcuts, "differs"), (Fault::TakesNoSums, "sums")]
    {
        let engine = Faulty(tuned().remove(0), fault);
        // A batch norm that is handed no sums takes them itself, with the same result.
        let changes_results = !matches!(fault, Fault::TakesNoSums);
        assert_eq!(failures(check_pins(cases, &engine)).len(), usize::from(changes_results), "{fault:?}");
        let found = failures(compare(cases, &*tuned()[0], &engine));
        assert!(found[0].contains(symptom), "{fault:?}: {found:?}");
    }
}
