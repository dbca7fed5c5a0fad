//! Where a float sum is cut. The host fills this in from `engine/order.rs`.

use cubecl::prelude::*;

use super::block::even_part;
use super::record::record;

record! {
    Chains {
        varying {}
        fixed {
            count: u32,
            /// Whether they are even parts of the terms.
            are_even: bool,
            /// Otherwise each has so many terms, but for the last of each period, which takes what is left.
            len: u32,
            period: u32,
        }
    }
}

#[cube]
impl Chains {
    /// Where a chain begins, in a sum of so many terms. The one after the last begins at the sum's end.
    pub fn start(&self, chain: u32, terms: u32) -> u32 {
        if self.are_even {
            even_part(chain, terms, self.count)
        } else {
            let per_period = (self.period + self.len - 1) / self.len;
            chain / per_period * self.period + chain % per_period * self.len
        }
    }
}
