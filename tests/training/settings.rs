//! Settings that have no effect, the names of results, and what earlier releases stored.

use super::*;

#[test]
fn whether_a_value_is_out_of_range_does_not_depend_on_the_rounding() {
    let desk = Desk::new();
    for (format, within, beyond) in [
        ("mxfp4", "6.9", "7"),
        ("float8_e4m3fn --saturate", "464", "465"),
        ("flex8+5 --exponent 8", "127.4 -128.5", "127.5"),
    ] {
        for rounding in ["nearest", "toward-zero", "stochastic"] {
            for (values, overflow) in [(within, "0"), (beyond, "1")] {
                let flags = format!("--format {format} --rounding {rounding}");
                let rows = desk.quantize(&flags, &format!("{values}\n").repeat(20), 0);
                assert!(
                    rows.lines().skip(1).all(|row| row.split(',').nth(3) == Some(overflow)),
                    "{flags}: {rows}"
                );
            }
        }
    }
}
