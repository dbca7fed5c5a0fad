//! Splits, limits and batches.

use std::collections::BTreeSet;

use super::*;

/// A text of 105 characters in which each one's token is its position. The first 94 train.
fn counting(context: usize, adjust: impl FnOnce(&mut TextRequest)) -> Corpus {
    open_bytes(('\u{100}'..).take(105).collect::<String>(), context, adjust).unwrap()
}

#[test]
fn validation_predicts_every_token_but_the_first_once() {
    let corpus = counting(3, |_| {});
    let batches: Vec<Windows> = corpus.validation_batches(2).collect();
    let shapes: Vec<_> = batches.iter().map(|batch| (batch.count, batch.length)).collect();
    assert_eq!(shapes, [(2, 3), (1, 3), (1, 1)]);
    assert!(batches.iter().flat_map(|batch| batch.inputs.clone()).eq(94..104));
    assert!(batches.iter().flat_map(|batch| batch.targets.clone()).eq(95..105));
    assert_eq!(corpus.validation_windows(), 4);
    assert_eq!(corpus.training_windows(), 31);
    assert_eq!(corpus.prompt(), [94, 95, 96]);
    assert_eq!(counting(5, |_| {}).validation_batches(2).count(), 1);
}

#[test]
fn training_windows_start_anywhere_in_their_split_and_stay_inside_it() {
    let starts = |corpus: Corpus| {
        let batch = corpus.training_batch(1, 2000, 0);
        assert!(batch.inputs.iter().zip(&batch.targets).all(|(input, target)| input + 1 == *target));
        batch.inputs.into_iter().step_by(4).collect::<BTreeSet<_>>()
    };
    assert_eq!(starts(counting(4, |_| {})), (0..90).collect());
    assert_eq!(starts(counting(4, |request| request.train_limit = Some(2))), (0..5).collect());
}

#[test]
fn evaluation_takes_the_whole_text_or_its_first_windows() {
    for (limit, last) in [(None, 104), (Some(2), 8), (Some(usize::MAX), 104)] {
        let corpus = counting(4, |request| {
            request.for_evaluation = true;
            request.eval_limit = limit;
        });
        assert!(corpus.validation_batches(5).flat_map(|batch| batch.targets).eq(1..=last));
        assert_eq!(corpus.training_windows(), 0);
    }
}

#[test]
fn batches_and_fingerprints_are_pinned() {
    let corpus = counting(1, |_| {});
    let inputs = |seed, index| corpus.training_batch(seed, 4, index).inputs;
    assert_eq!(inputs(1, 2), [49, 33, 14, 27]);
    assert_ne!(inputs(1, 2), inputs(1, 3));
    assert_ne!(inputs(1, 2), inputs(2, 2));
    assert_ne!(corpus.fingerprint, counting(1, |request| request.train_limit = Some(2)).fingerprint);

    let synthetic = open(&request(SYNTHETIC, 64)).unwrap();
    assert!(synthetic.synthetic && synthetic.vocabulary.size() <= 65);
    assert_eq!(synthetic.fingerprint, "6e839bda23f9e389");
}
