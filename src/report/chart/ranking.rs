//! Named values on one horizontal axis, a row for each.

use super::canvas::{Colour, MUTED, Marker, Pen, Text};
use super::plot::{FRAME, GRID};
use super::{Axis, MARGIN, Page, font};

const ROW_HEIGHT: f64 = 21.0;
const LABEL_SIZE: f64 = 11.5;
/// The room at the right for each row's figure.
const FIGURE_WIDTH: f64 = 62.0;

pub struct RankingRow {
    pub label: String,
    pub colour: Colour,
    /// The mean, and the lowest and the highest value. A row without them shows only its figure.
    pub values: Option<[f64; 3]>,
    pub figure: String,
}

pub struct Ranking {
    pub axis: Axis,
    pub rows: Vec<RankingRow>,
    /// A range to shade behind all rows.
    pub band: Option<([f64; 2], Colour)>,
}

impl Ranking {
    pub fn draw(&self, page: &mut Page) {
        let widest = self.rows.iter().map(|row| font::width(&row.label, LABEL_SIZE)).fold(0.0, f64::max);
        let indent = (widest + 12.0).min(0.45 * page.room());
        let left = MARGIN + indent;
        let width = page.room() - indent - FIGURE_WIDTH;
        let height = ROW_HEIGHT * self.rows.len() as f64;
        let top = page.take(height + 46.0) + 4.0;
        let bottom = top + height;
        let canvas = &mut page.canvas;

        let of_rows = self.rows.iter().flat_map(|row| row.values).flatten();
        let range =
            self.axis.fit(&Vec::from_iter(of_rows.chain(self.band.iter().flat_map(|band| band.0))), 0.05);
        let place = |value: f64| left + width * range.share(value).unwrap_or(0.0).clamp(0.0, 1.0);
        if let Some((ends, colour)) = self.band {
            let [low, high] = ends.map(place);
            canvas.rectangle((low, top), (high - low, height), colour);
        }
        for tick in range.ticks(width / 50.0) {
            let x = left + tick.share * width;
            canvas.line(&[(x, top), (x, bottom)], GRID);
            super::plot::label(canvas, (x, bottom + 16.0), &tick, Text::new(11.0).centred());
        }
        canvas.line(&[(left, bottom), (left + width, bottom)], FRAME);
        canvas.text((left + width / 2.0, bottom + 34.0), &self.axis.label, Text::new(12.0).centred());

        for (index, row) in self.rows.iter().enumerate() {
            let y = top + ROW_HEIGHT * (index as f64 + 0.5);
            canvas.text(
                (left - 10.0, y + 4.0),
                &row.label,
                Text::new(LABEL_SIZE).right().within(indent - 10.0),
            );
            canvas.text(
                (left + width + FIGURE_WIDTH, y + 4.0),
                &row.figure,
                Text::new(11.0).right().colour(MUTED),
            );
            if let Some([mean, lowest, highest]) = row.values.map(|values| values.map(place)) {
                canvas.line(&[(left, y), (mean, y)], Pen { dash: Some("1 3"), ..Pen::solid(MUTED, 0.7) });
                canvas.line(&[(lowest, y), (highest, y)], Pen::solid(row.colour, 1.6));
                canvas.marker((mean, y), Marker::Disc, row.colour);
            }
        }
    }
}
