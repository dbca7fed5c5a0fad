//! table.tex: the closing table's results, for a paper.

use super::runs::{Experiment, Metric};
use super::table::Table;

/// Begins the file.
pub const HEADING: &str = "% Written by flextrain. It needs \\usepackage{booktabs}.\n";

/// Makes any string plain text to LaTeX.
fn escape(text: &str) -> String {
    let escaped = |letter: char| match letter {
        '#' | '$' | '%' | '&' | '_' | '{' | '}' => format!("\\{letter}"),
        '\\' => "\\textbackslash{}".into(),
        '^' => "\\textasciicircum{}".into(),
        '~' => "\\textasciitilde{}".into(),
        '<' | '>' | '|' => format!("${letter}$"),
        // At the start of a row, these would belong to the line break before it.
        '[' | ']' | '*' => format!("{{{letter}}}"),
        '±' => "$\\pm$".into(),
        '≈' => "$\\approx$".into(),
        _ if letter.is_control() => " ".into(),
        _ => letter.into(),
    };
    text.chars().map(escaped).collect()
}

/// In a result, a hyphen before a digit is a minus sign.
fn result_cell(cell: &str) -> String {
    let is_number = cell.starts_with(['+', '-']) && cell.len() > 1;
    if is_number { escape(cell).replace('-', "$-$") } else { escape(cell) }
}

/// One experiment's table. A bare one is only its `tabular`.
pub fn table(experiment: &Experiment, table: &Table) -> String {
    // A perplexity's difference says what the loss's does, and would not fit on the page.
    let is_shown = |&column: &usize| {
        table.header[column - 1] != Metric::Perplexity.name() || !table.header[column].starts_with("vs ")
    };
    let columns = Vec::from_iter((1..table.result_columns).filter(is_shown));
    let line = |cells: &[String], of_result: fn(&str) -> String| {
        let results = columns.iter().map(|&column| format!(" & {}", of_result(&cells[column])));
        format!("{}{} \\\\\n", escape(&cells[0]), results.collect::<String>())
    };
    let tabular = format!(
        "\\begin{{tabular}}{{{}}}\n\\toprule\n{}\\midrule\n{}\\bottomrule\n\\end{{tabular}}\n",
        "l".repeat(1 + columns.len()),
        line(&table.header, escape),
        table.rows.iter().map(|row| line(row, result_cell)).collect::<String>()
    );
    if experiment.is_bare {
        return tabular;
    }
    let caption = escape(format!("{}. {}", experiment.heading(), table.legend.join(" ")).trim_end());
    // The table is wide, so it gets small type and narrow gaps.
    format!(
        "\\begin{{table}}\n\\centering\\footnotesize\\setlength{{\\tabcolsep}}{{4pt}}\n\\caption{{{caption}}}\n{tabular}\\end{{table}}\n"
    )
}
