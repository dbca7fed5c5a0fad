//! A step's counts, as two short tables beside float32's and as a CSV.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use super::{exports, outputs, terminal};
use crate::quant::Role;
use crate::support::name_of;
use crate::train::counts::{Counts, ProductCount, SiteCount, Totals};

/// Three digits and a decimal prefix.
pub(super) fn rounded(count: u64) -> String {
    let thousands = (count.max(1).ilog10() / 3).min(5);
    let scaled = count as f64 / 1000f64.powi(thousands as i32);
    let decimals = if thousands == 0 { 0 } else { 2 - (scaled as u64).ilog10().min(2) as usize };
    format!("{scaled:.decimals$}{}", ["", " k", " M", " G", " T", " P"][thousands as usize])
}

fn share(own: u64, of_float32: u64) -> String {
    if of_float32 == 0 { "-".into() } else { format!("{:.2}", own as f64 / of_float32 as f64) }
}

fn product_table(counts: &Counts) -> String {
    let header =
        ["Product", "Operands", "Bits", "Multiply-adds", "Longest sum", "vs float32"].map(String::from);
    let mut groups = BTreeMap::<_, Vec<&ProductCount>>::new();
    for product in &counts.products {
        let [left, right] = product.operands.map(|format| format.to_string());
        let operands = if left == right { left } else { format!("{left} × {right}") };
        groups.entry((product.product.name(), operands)).or_default().push(product);
    }
    // A multiplier's area goes with the product of its operands' widths.
    let bit_products = |product: &ProductCount| {
        product.operand_bits().into_iter().map(f64::from).product::<f64>() * product.multiply_adds as f64
    };
    let row = |names: [String; 3], products: &[&ProductCount]| {
        let multiply_adds: u64 = products.iter().map(|product| product.multiply_adds).sum();
        let longest = products.iter().map(|product| product.terms).max().unwrap_or(0);
        let share =
            products.iter().copied().map(bit_products).sum::<f64>() / (1024.0 * multiply_adds.max(1) as f64);
        [&names[..], &[rounded(multiply_adds), longest.to_string(), format!("{share:.3}")]].concat()
    };
    let mut rows = Vec::from_iter(groups.into_iter().map(|((name, operands), products)| {
        let [left, right] = products[0].operand_bits();
        row([name.into(), operands, format!("{left} × {right}")], &products)
    }));
    rows.push(row(["all".into(), String::new(), String::new()], &Vec::from_iter(&counts.products)));
    terminal::table(&header, &rows)
}

fn role_table(counts: &Counts, in_float32: &Counts) -> String {
    let header =
        ["Role", "Format", "Bits written", "Bits read", "Bits held", "Moved vs float32", "Held vs float32"];
    let row = |role: Option<Role>| {
        let has_role = |site: &&SiteCount| role.is_none_or(|role| site.role == role);
        let [own, wide]: [Totals; 2] = [counts, in_float32]
            .map(|counts| counts.sites.iter().filter(has_role).map(SiteCount::totals).sum());
        let first = counts.sites.iter().find(has_role)?.format;
        let format = match counts.sites.iter().filter(has_role).all(|site| site.format == first) {
            _ if role.is_none() => String::new(),
            true => first.to_string(),
            false => "several".into(),
        };
        let names = [role.map_or("all".into(), |role| name_of(&role)), format];
        let shares = [share(own.bits_moved(), wide.bits_moved()), share(own.bits_held, wide.bits_held)];
        Some([&names[..], &[own.bits_written, own.bits_read, own.bits_held].map(rounded), &shares].concat())
    };
    let roles =
        [Role::Activation, Role::Delta, Role::Weight, Role::Gradient, Role::State, Role::Norm, Role::Operand];
    let mut rows = Vec::from_iter(roles.map(Some).into_iter().chain([None]).filter_map(row));
    let Totals { bits_written, bits_read, bits_held, .. } = in_float32.totals();
    let names = ["all", "float32"].map(String::from);
    rows.push(
        [&names[..], &[bits_written, bits_read, bits_held].map(rounded), &["1.00".into(), "1.00".into()]]
            .concat(),
    );
    terminal::table(&header.map(String::from), &rows)
}

pub fn describe_counts(heading: &str, counts: &Counts, in_float32: &Counts) -> String {
    let note = "Bits include scales. For products, \"vs float32\" sets the product of the two widths against 32 × 32.";
    let tables = [product_table(counts), role_table(counts, in_float32)].join("\n");
    terminal::paragraph(heading) + &tables + &terminal::paragraph(note)
}

pub fn write_counts(path: &Path, counts: &Counts) -> Result<()> {
    let cells = |named: &[(&str, String)]| {
        let cell = |column| named.iter().find(|(name, _)| *name == column).map(|(_, cell)| cell.clone());
        Vec::from(exports::COUNT_COLUMNS.map(|column| cell(column).unwrap_or_default()))
    };
    let products = counts.products.iter().map(|product| {
        cells(&[
            ("kind", "product".into()),
            ("name", product.name.clone()),
            ("layer", product.layer.clone()),
            ("role", product.product.name().into()),
            ("times", product.calls.to_string()),
            ("multiply_adds", product.multiply_adds.to_string()),
            ("masked", product.masked.to_string()),
            ("terms", product.terms.to_string()),
            ("a_format", product.operands[0].to_string()),
            ("b_format", product.operands[1].to_string()),
            ("a_bits", product.operand_bits()[0].to_string()),
            ("b_bits", product.operand_bits()[1].to_string()),
            ("accumulator", product.accumulator.to_string()),
        ])
    });
    let sites = counts.sites.iter().map(|site| {
        let totals = site.totals();
        cells(&[
            ("kind", "site".into()),
            ("name", site.site.clone()),
            ("layer", site.layer.clone()),
            ("role", name_of(&site.role)),
            ("times", site.writes.to_string()),
            ("format", site.format.to_string()),
            ("values", site.values.to_string()),
            ("bits", site.bits.to_string()),
            ("bits_written", totals.bits_written.to_string()),
            ("bits_read", totals.bits_read.to_string()),
            ("bits_held", totals.bits_held.to_string()),
        ])
    });
    outputs::check(Path::new(""), [path])?;
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
    }
    exports::write(path, &exports::COUNT_COLUMNS, &Vec::from_iter(products.chain(sites)))
}

#[test]
fn counts_get_three_digits() {
    assert_eq!(
        [0, 999, 1234, 56_789_000, 120_000_000_000].map(rounded),
        ["0", "999", "1.23 k", "56.8 M", "120 G"]
    );
}
