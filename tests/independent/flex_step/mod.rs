//! Whole steps of a ResNet in flex16+5, in plain scalar code that follows the rules of docs/sites.md and docs/scaling.md.
//!
//! Every exponent must be flextrain's. So must every mantissa of a convolution, a pool or a weight, whose arithmetic
//! the rules fix. Batch norm, the loss and the velocity only have to be as precise as float32, so they are computed in
//! float64, and may round either way within float32's error of a tie. A store too many or too few moves values by up
//! to half a mantissa, which is about a hundred times that.

mod autoflex;
mod kernels;
mod resnet;
mod sites;
mod tensor;

use crate::dump::Dump;
use resnet::Resnet;
use sites::Sites;

const RUN: &str =
    "resnet --format flex16+5 --depth 20 --set resnet.width=2 --batch-size 3 --train-limit 15 --eval-limit 1";

/// Enough for Autoflex to forget some maxima.
const STEPS: usize = autoflex::WINDOW + 4;

#[test]
fn every_site_of_a_flex_resnet_holds_what_the_rules_say() {
    let mut resnet = Resnet::new(Sites::new(Dump::of_step(RUN, 1)));
    for step in 1..=STEPS {
        if step > 1 {
            resnet.sites.dump = Dump::of_step(RUN, step);
        }
        resnet.sites.check_start();
        let loss = resnet.step();
        resnet.sites.check_end();
        let logged = resnet.sites.dump.logged["loss"];
        assert!((loss - logged).abs() < 1e-5, "step {step}: the loss is {logged}, not {loss}");
    }

    let Sites { mantissas, near_ties, .. } = resnet.sites;
    let overflows = resnet.sites.overflows();
    println!("{mantissas} mantissas, {near_ties} rounded the other way near a tie; {overflows} overflows");
    assert!(near_ties * 10_000 < mantissas, "{near_ties} of {mantissas} mantissas differ");
    assert!(overflows > 0, "no write overflowed, so that part of Autoflex went unchecked");
}
