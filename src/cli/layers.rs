//! `--layers`: a run's layers, and what its rules make of each site and product.

use anyhow::{Result, anyhow, ensure};
use flextrain::internal::config::Config;
use flextrain::internal::format::{AnyFormat, Format, ScaleKind};
use flextrain::internal::nn::Architecture;
use flextrain::internal::quant::{Choice, LogOptions, OperandKind, ProductLayer, ProductPlan};
use flextrain::internal::support::error::usage;
use flextrain::internal::support::{name_of, suggestion};

/// A header, and rows that each begin with a name.
type Rows = Vec<Vec<String>>;

/// Rows in aligned columns. Each column is at least as wide as its entry in `least_widths`, if it has one.
fn aligned(rows: &[Vec<String>], least_widths: &[usize]) -> String {
    let width = |column: usize| {
        let least = least_widths.get(column).copied().unwrap_or(0);
        rows.iter().map(|row| row[column].chars().count() + 2).fold(least, usize::max)
    };
    let widths = Vec::from_iter((0..rows[0].len()).map(width));
    let line = |row: &Vec<String>| {
        let cells: String = row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:<width$}")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

fn header(names: &[&str]) -> Rows {
    vec![names.iter().map(|&name| name.to_owned()).collect()]
}

fn layer_table(config: &Config, architectures: &[Architecture]) -> Rows {
    let mut rows = header(&["layer", "output", "sites"]);
    for list in config.sites(architectures) {
        let shape = list.shape.map_or(String::new(), |shape| shape.to_string());
        let tensors = Vec::from_iter(list.tensors.into_iter().map(|(tensor, _)| tensor));
        rows.push(vec![list.layer.to_owned(), shape, tensors.join(" ")]);
    }
    rows
}

/// The format, the rounding, and what chooses the scale.
fn choice_cells(choice: Choice) -> [String; 3] {
    let saturates = matches!(choice.format, Format::Float(float) if float.saturate);
    let policy = match (choice.block, choice.policy) {
        (Some(block), _) if let Some(rule) = block.rule_in_use() => name_of(&rule),
        (Some(block), _) if block.scale == ScaleKind::Tensor => "tensor-max".to_owned(),
        (Some(_), _) => "block-max".to_owned(),
        (None, policy) => policy.map_or("none".to_owned(), |policy| name_of(&policy.name())),
    };
    [
        choice.named_format().to_string(),
        name_of(&choice.rounding),
        policy + if saturates { ", saturating" } else { "" },
    ]
}

fn site_table(config: &Config, architectures: &[Architecture]) -> Rows {
    let rules = config.rules();
    let mut rows = header(&["site", "role", "format", "rounding", "policy"]);
    for list in config.sites(architectures) {
        for (tensor, role) in &list.tensors {
            let cells = [format!("{}.{tensor}", list.layer), name_of(role)];
            rows.push(cells.into_iter().chain(choice_cells(rules.choose(list.layer, *role))).collect());
        }
    }
    rows
}

/// The cells of an operand that has this format when it is multiplied.
fn operand_cells(plan: &ProductPlan, operand: OperandKind, format: AnyFormat) -> [String; 3] {
    plan.cast(operand).map_or([format.to_string(), "-".into(), "not cast".into()], choice_cells)
}

fn operand_table(config: &Config, layers: &[ProductLayer]) -> Result<Rows> {
    let rules = config.rules();
    let mut rows = header(&["operand", "format", "rounding", "policy", "hadamard", "accumulator"]);
    for layer in layers {
        for &product in &layer.products {
            let plan = rules.plan_product(layer.name, layer.kind, product);
            let formats = plan.formats(layer.stored_formats(product));
            let accumulator = plan.accumulator(formats).map_err(|reason| anyhow!(reason))?;
            for (operand, format) in product.operands().into_iter().zip(formats) {
                let mut row =
                    vec![format!("{}.{}", layer.name, layer.operand_id(product, operand).tensor_name())];
                row.extend(operand_cells(&plan, operand, format));
                row.extend([if plan.hadamard { "yes" } else { "no" }.to_owned(), accumulator.to_string()]);
                rows.push(row);
            }
        }
    }
    Ok(rows)
}

/// Tables of what matches the `pattern`, with a blank line between them. Operands are listed if any rule speaks of products.
pub fn describe(config: &Config, pattern: &str) -> Result<String> {
    let architectures = config.architectures(config.model.usual_classes())?;
    let layers = layer_table(config, &architectures);
    let hint = suggestion(pattern, layers[1..].iter().map(|row| &row[0]));
    let mut tables = vec![(layers, &[28, 12][..]), (site_table(config, &architectures), &[])];
    if config.rules().has_product_rules() {
        tables.push((operand_table(config, &config.product_layers(&architectures))?, &[]));
    }
    for (rows, _) in &mut tables {
        rows.extract_if(1.., |row| !LogOptions::matches(pattern, &row[0])).for_each(drop);
    }
    tables.retain(|(rows, _)| rows.len() > 1);
    ensure!(
        !tables.is_empty(),
        usage(format!("--layers `{pattern}` matches no layer or site (--layers alone lists them all){hint}"))
    );
    Ok(Vec::from_iter(tables.iter().map(|(rows, least_widths)| aligned(rows, least_widths))).join("\n"))
}
