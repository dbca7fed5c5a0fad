//! Quick, seeded tests of every target. A new target joins them through [`TARGETS`].

mod regressions;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::TestRunner;

use super::TARGETS;
use crate::support::property_tests;

const CASES_PER_TARGET: u32 = 300;

/// Bytes that make a length, a count or an offset extreme, in binary and in text.
const EXTREMES: [&[u8]; 7] =
    [&[0; 4], &[0xff; 2], &[0xff; 8], &[0xff, 0xff, 0xff, 0x7f], &[0x80], b"-1", b"18446744073709551615"];

/// What a mutation does at its position in an input.
#[derive(Clone, Debug)]
enum Mutation {
    Overwrite(Vec<u8>),
    Insert(Vec<u8>),
    Remove(usize),
    Truncate,
}

impl Mutation {
    fn any() -> impl Strategy<Value = Self> {
        let bytes = prop_oneof![
            prop::collection::vec(any::<u8>(), 1..4),
            select(EXTREMES.map(<[u8]>::to_vec).to_vec())
        ];
        // Overwriting leaves later fields in place, so it reaches deepest into a parser.
        prop_oneof![
            6 => bytes.clone().prop_map(Self::Overwrite),
            2 => bytes.prop_map(Self::Insert),
            1 => (1..16usize).prop_map(Self::Remove),
            1 => Just(Self::Truncate),
        ]
    }

    fn apply(&self, input: &mut Vec<u8>, position: usize) {
        let (removed, inserted): (usize, &[u8]) = match self {
            Self::Overwrite(bytes) => (bytes.len(), bytes),
            Self::Insert(bytes) => (0, bytes),
            Self::Remove(count) => (*count, &[]),
            Self::Truncate => (input.len(), &[]),
        };
        let end = input.len().min(position + removed);
        input.splice(position..end, inserted.iter().copied());
    }
}

#[test]
fn every_seed_is_accepted() {
    for target in TARGETS {
        let seeds = (target.seeds)().unwrap();
        assert!(!seeds.is_empty(), "{} has no seeds", target.name);
        for (number, seed) in seeds.iter().enumerate() {
            let error = (target.parse)(seed).err();
            assert!(error.is_none(), "seed {number} of {}: {error:?}", target.name);
        }
    }
}

#[test]
fn a_mutated_seed_is_read_or_refused_without_a_panic() {
    for target in TARGETS {
        let seeds = (target.seeds)().unwrap();
        let mutations = prop::collection::vec((any::<Index>(), Mutation::any()), 1..4);
        let mut runner = TestRunner::new(property_tests(CASES_PER_TARGET));
        // The runner turns a panic into a failure, and shrinks the mutations that caused it.
        let outcome = runner.run(&(0..seeds.len(), mutations), |(seed, mutations)| {
            let mut input = seeds[seed].clone();
            for (position, mutation) in mutations {
                let position = position.index(input.len() + 1);
                mutation.apply(&mut input, position);
            }
            if let Err(error) = (target.parse)(&input) {
                prop_assert!(!error.to_string().is_empty(), "the error has no message");
            }
            Ok(())
        });
        assert!(outcome.is_ok(), "{}: {outcome:?}", target.name);
    }
}
