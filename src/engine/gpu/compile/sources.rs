//! A digest of all the code that decides what a program is compiled to, so that no other build's kernels are loaded.

use std::sync::LazyLock;

use sha2::{Digest, Sha256};

use crate::support::hex;

macro_rules! texts {
    ($($path:literal,)*) => { &[$(($path, include_str!(concat!("../", $path)))),*] };
}

/// By their paths from `engine/gpu`. The last ones hold constants that kernels use.
const SOURCES: &[(&str, &str)] = texts![
    "kernels/accumulators.rs",
    "kernels/activation.rs",
    "kernels/adders.rs",
    "kernels/block.rs",
    "kernels/block_formats.rs",
    "kernels/chains.rs",
    "kernels/channels.rs",
    "kernels/entry.rs",
    "kernels/exact.rs",
    "kernels/float_product.rs",
    "kernels/float_sums.rs",
    "kernels/grouped.rs",
    "kernels/integer_product.rs",
    "kernels/logarithm.rs",
    "kernels/map.rs",
    "kernels/measures.rs",
    "kernels/mod.rs",
    "kernels/moves.rs",
    "kernels/normalize.rs",
    "kernels/on_load.rs",
    "kernels/patches.rs",
    "kernels/pool.rs",
    "kernels/product.rs",
    "kernels/ptx.rs",
    "kernels/record.rs",
    "kernels/report.rs",
    "kernels/round.rs",
    "kernels/rows.rs",
    "kernels/scaler.rs",
    "kernels/sink.rs",
    "kernels/source.rs",
    "kernels/staging.rs",
    "kernels/tokens.rs",
    "kernels/totals.rs",
    "kernels/wide.rs",
    "compile/nvrtc.rs",
    "compile/translate.rs",
    "../activation.rs",
    "../matmul/cast.rs",
    "../matmul/sums.rs",
    "../order.rs",
    "../../format/block.rs",
    "../../format/rounding.rs",
    "../../quant/log2.rs",
];

pub fn digest() -> &'static str {
    static DIGEST: LazyLock<String> = LazyLock::new(|| {
        hex(&SOURCES.iter().fold(Sha256::new(), |hash, (_, text)| hash.chain_update(text)).finalize())
    });
    &DIGEST
}

#[test]
fn every_kernel_is_in_the_digest() {
    for entry in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/engine/gpu/kernels")).unwrap() {
        let path = format!("kernels/{}", entry.unwrap().file_name().display());
        assert!(SOURCES.iter().any(|(listed, _)| *listed == path), "add {path} to SOURCES");
    }
}

/// CubeCL keeps only the last of two casts in a row, unless the first is in brackets.
#[test]
fn no_kernel_casts_twice_in_a_row() {
    for (path, text) in SOURCES.iter().filter(|(path, _)| path.starts_with("kernels")) {
        let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
        let words = Vec::from_iter(code.flat_map(str::split_whitespace));
        let is_chain = |three: &&[&str]| {
            three[0] == "as" && three[2] == "as" && three[1].chars().all(char::is_alphanumeric)
        };
        assert_eq!(words.windows(3).find(is_chain), None, "{path}");
    }
}
