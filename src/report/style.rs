//! How formats and numbers look, the same in every figure and table.

use super::chart::{Colour, Marker, Pen};

/// The common formats in the order of tables, in Okabe and Ito's colours for colour-blind readers.
const NAMED: [(&str, u32); 6] = [
    ("float32", 0x000000),
    ("float16", 0xd55e00),
    ("bfloat16", 0xe69f00),
    ("float8_e4m3fn", 0x009e73),
    ("float8_e5m2", 0xcc79a7),
    ("flex16+5", 0x0072b2),
];

/// Paul Tol's muted scheme, made for the same readers, for all other formats. Its sand is too pale for a line, so his
/// dark red comes first instead.
const OTHERS: [u32; 9] =
    [0x663333, 0x117733, 0xcc6677, 0xaa4499, 0x882255, 0x88ccee, 0x999933, 0x44aa99, 0x332288];

/// A signal-to-noise ratio from this up is beyond float32's own precision, and counts as exact.
pub const EXACT_DECIBELS: f64 = 150.0;

const DASHES: [Option<&str>; 6] =
    [None, Some("7 3"), Some("2 2"), Some("8 2 2 2"), Some("4 5"), Some("13 3")];
const MARKERS: [Marker; 5] = [Marker::Disc, Marker::Square, Marker::Triangle, Marker::Diamond, Marker::Wedge];

/// (N, M) of flexN+M.
pub fn flex_widths(format: &str) -> Option<(u8, u8)> {
    let (mantissa, exponent) = format.strip_prefix("flex")?.split_once('+')?;
    Some((mantissa.parse().ok()?, exponent.parse().ok()?))
}

/// Where a format stands in tables: floats, then all flex formats together.
pub fn rank(format: &str) -> usize {
    match flex_widths(format) {
        Some(_) => NAMED.len() + 1,
        None => NAMED.iter().position(|(name, _)| *name == format).unwrap_or(NAMED.len()),
    }
}

/// A format's colour, which depends on nothing but its name.
pub fn colour(format: &str) -> Colour {
    if let Some((_, colour)) = NAMED.iter().find(|(name, _)| *name == format) {
        return Colour(*colour);
    }
    // Any nine mantissa widths in a row differ, and so do all exponent widths of one mantissa.
    let index = match flex_widths(format) {
        Some((mantissa, exponent)) => usize::from(mantissa) + 4 * usize::from(exponent) + 7,
        None => format.bytes().fold(0, |sum, byte| (sum * 4 + usize::from(byte)) % OTHERS.len()),
    };
    Colour(OTHERS[index % OTHERS.len()])
}

/// A pen in `colour` that can be told from those `taken`, in grey print too.
pub fn distinct_pen(colour: Colour, taken: &[Pen]) -> Pen {
    let same_colour = taken.iter().filter(|pen| pen.colour == colour).count();
    let marker = Some(MARKERS[taken.len() % MARKERS.len()]);
    Pen { colour, width: 1.6, dash: DASHES[same_colour % DASHES.len()], marker }
}

/// A pen for each group, given its format. The first group of a format has that format's colour, and any other
/// gets one that is still free, as long as there are any.
pub fn pens(formats: &[&str]) -> Vec<Pen> {
    let own_colours = Vec::from_iter(formats.iter().map(|format| colour(format)));
    let palette = || NAMED.iter().skip(1).map(|named| named.1).chain(OTHERS).map(Colour);
    let mut pens = Vec::<Pen>::new();
    for &own in &own_colours {
        let is_taken = |colour: Colour| pens.iter().any(|pen| pen.colour == colour);
        let free = palette().find(|&colour| !is_taken(colour) && !own_colours.contains(&colour));
        let colour = free.filter(|_| is_taken(own)).unwrap_or(own);
        pens.push(distinct_pen(colour, &pens));
    }
    pens
}

pub fn decibels(ratio: f64) -> String {
    if ratio >= EXACT_DECIBELS { "exact".to_owned() } else { format!("{:.1} dB", ratio + 0.0) }
}

/// A share as a percentage that says 0% and 100% only when it is exactly that.
pub fn percent(share: f64) -> String {
    match 100.0 * share {
        0.0 => "0%".to_owned(),
        100.0 => "100%".to_owned(),
        p if p < 0.001 => "<0.001%".to_owned(),
        p if p < 0.1 => format!("{p:.3}%"),
        p if p > 99.9 => ">99.9%".to_owned(),
        p => format!("{p:.1}%"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn formats_that_are_swept_together_differ_in_colour() {
        let mantissas = [4, 6, 8, 10, 12, 14, 16].map(|n| format!("flex{n}+5")).to_vec();
        let exponents = (1..=7).map(|m| format!("flex16+{m}")).collect();
        for formats in [mantissas, exponents, NAMED.map(|(name, _)| name.to_owned()).to_vec()] {
            let colours: std::collections::BTreeSet<_> =
                formats.iter().map(|format| colour(format).0).collect();
            assert_eq!(colours.len(), formats.len(), "{formats:?}");
        }
    }

    #[test]
    fn percentages_never_round_to_none_or_all() {
        assert_eq!(
            [0.0, 1e-9, 0.00012, 0.5, 0.99999, 1.0].map(percent),
            ["0%", "<0.001%", "0.012%", "50.0%", ">99.9%", "100%"]
        );
    }
}
