//! A grid of shaded cells that hold their own numbers, and so need no colour bar.

use super::canvas::{Colour, INK, MUTED, Pen, Text, WHITE};
use super::{Key, MARGIN, Page, font};

/// That of a row with two lines of text, and what each further line adds.
const ROW_HEIGHT: f64 = 36.0;
const LINE_HEIGHT: f64 = 12.0;

pub struct Cell {
    /// From 0, pale, to 1, dark.
    pub shade: f64,
    pub text: String,
    /// Lines of small print below the text.
    pub details: Vec<String>,
}

/// One hue that darkens steadily, which reads the same in grey and to any eye.
fn colour(shade: f64) -> Colour {
    let mix = |pale: f64, dark: f64| (pale + (dark - pale) * shade.clamp(0.0, 1.0)).round() as u32;
    Colour(mix(247.0, 92.0) << 16 | mix(245.0, 14.0) << 8 | mix(243.0, 48.0))
}

/// Adds the grid to a page. A missing cell is one that does not apply.
pub fn heatmap(page: &mut Page, columns: &[String], rows: &[(Key, Vec<Option<Cell>>)]) {
    let widest = rows.iter().map(|(key, _)| font::width(&key.label, 11.5)).fold(0.0, f64::max);
    let indent = (widest + 26.0).min(0.38 * page.room());
    let pitch = ((page.room() - indent) / columns.len().max(1) as f64).min(110.0);
    let left = |column: usize| MARGIN + indent + column as f64 * pitch;
    let baseline = page.take(22.0) + 15.0;
    for (column, name) in columns.iter().enumerate() {
        page.canvas.text(
            (left(column) + pitch / 2.0, baseline),
            name,
            Text::new(11.5).centred().within(pitch),
        );
    }
    for (key, cells) in rows {
        let label = font::wrap(&key.label, 11.5, indent - 16.0);
        let lines = cells.iter().flatten().map(|cell| 1 + cell.details.len()).fold(label.len(), usize::max);
        let height = ROW_HEIGHT + LINE_HEIGHT * lines.saturating_sub(2) as f64;
        let top = page.take(height);
        let centre = top + height / 2.0;
        let canvas = &mut page.canvas;
        let stripe = [(MARGIN + 2.0, centre - 9.0), (MARGIN + 2.0, centre + 9.0)];
        canvas.line(&stripe, Pen::solid(key.pen.colour, 4.0));
        for (index, line) in label.iter().enumerate() {
            let offset = LINE_HEIGHT * (index as f64 - (label.len() - 1) as f64 / 2.0);
            canvas.text((MARGIN + 11.0, centre + 4.0 + offset), line, Text::new(11.5));
        }
        for (column, cell) in cells.iter().enumerate() {
            let middle = left(column) + pitch / 2.0;
            let Some(cell) = cell else {
                canvas.text((middle, centre + 4.0), "–", Text::new(11.5).centred().colour(MUTED));
                continue;
            };
            canvas.rectangle(
                (left(column) + 1.0, top + 1.0),
                (pitch - 2.0, height - 2.0),
                colour(cell.shade),
            );
            let ink = if cell.shade > 0.55 { WHITE } else { INK };
            canvas.text((middle, top + 16.0), &cell.text, Text::new(12.0).centred().bold().colour(ink));
            for (index, detail) in cell.details.iter().enumerate() {
                let style = Text::new(9.5).centred().colour(ink).within(pitch - 4.0);
                canvas.text((middle, top + 29.0 + LINE_HEIGHT * index as f64), detail, style);
            }
        }
    }
    page.take(6.0);
}
