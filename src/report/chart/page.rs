//! Lays a figure out from the top down: heading, legend, plots, footnote.

use super::canvas::{Canvas, MUTED, Marker, Pen, Text};
use super::{Colour, Plot, font};

/// The white space round a figure.
pub const MARGIN: f64 = 14.0;

/// One entry of a legend.
pub struct Key {
    pub label: String,
    pub pen: Pen,
}

impl Key {
    pub fn new(label: impl Into<String>, pen: Pen) -> Self {
        Self { label: label.into(), pen }
    }

    /// An entry that shows a marker and no line.
    pub fn mark(label: &str, marker: Marker, colour: Colour) -> Self {
        Self::new(label, Pen { marker: Some(marker), ..Pen::solid(colour, 0.0) })
    }
}

/// A canvas that grows downward.
pub struct Page {
    pub canvas: Canvas,
    /// A bare page leaves its title and its small print to a paper's own caption.
    is_bare: bool,
}

impl Page {
    pub fn new(width: f64, title: &str, subtitle: &str) -> Self {
        let mut page = Self { canvas: Canvas::new(width), is_bare: false };
        let baseline = page.take(MARGIN + 16.0) + MARGIN + 11.0;
        page.canvas.text((MARGIN, baseline), title, Text::new(13.5).bold().within(page.room()));
        page.note(subtitle);
        page.take(6.0);
        page
    }

    pub fn bare(width: f64) -> Self {
        let mut page = Self { canvas: Canvas::new(width), is_bare: true };
        page.take(4.0);
        page
    }

    /// The width between the margins.
    pub fn room(&self) -> f64 {
        self.canvas.width - 2.0 * MARGIN
    }

    /// Adds a strip to the page, and returns where it starts.
    pub fn take(&mut self, height: f64) -> f64 {
        self.canvas.height += height;
        self.canvas.height - height
    }

    /// Adds a paragraph of small print.
    pub fn note(&mut self, text: &str) {
        if self.is_bare {
            return;
        }
        // Not to the edge, since a viewer's font may be a little wider.
        for line in font::wrap(text, 10.5, 0.97 * self.room()) {
            let baseline = self.take(14.0) + 11.0;
            self.canvas.text((MARGIN, baseline), &line, Text::new(10.5).colour(MUTED));
        }
    }

    /// Adds a legend. It stands above the plots, where it can hide no data.
    pub fn legend(&mut self, keys: &[Key]) {
        let mut x = f64::INFINITY;
        let mut y = 0.0;
        let room = self.room();
        let sample = |pen: &Pen| if pen.width > 0.0 { 28.0 } else { 10.0 };
        let width = |key: &Key| sample(&key.pen) + 6.0 + font::width(&key.label, 11.5);
        let mut widths: Vec<_> = keys.iter().map(|key| width(key) + 18.0).collect();
        widths.sort_by(f64::total_cmp);
        // A legend of several rows is set in columns that fit most entries; a longer one takes two.
        let wraps = widths.iter().sum::<f64>() > room + 18.0;
        let pitch = if wraps { widths[widths.len() * 3 / 4] } else { 1.0 };
        for key @ Key { label, pen } in keys {
            let sample = sample(pen);
            let width = width(key);
            if x + width > MARGIN + room {
                (x, y) = (MARGIN, self.take(18.0) + 9.0);
            }
            if pen.width > 0.0 {
                self.canvas.line(&[(x, y), (x + sample, y)], *pen);
            }
            if let Some(marker) = pen.marker {
                self.canvas.marker((x + sample / 2.0, y), marker, pen.colour);
            }
            // A label that is wider than the page goes on below, since any part of it may be what sets it apart.
            for (index, line) in font::wrap(label, 11.5, room - sample - 6.0).iter().enumerate() {
                let baseline = if index == 0 { y + 4.0 } else { self.take(14.0) + 9.0 };
                self.canvas.text((x + sample + 6.0, baseline), line, Text::new(11.5));
            }
            x += ((width + if wraps { 8.0 } else { 17.0 }) / pitch).ceil() * pitch;
        }
        self.take(4.0);
    }

    /// Adds plots in rows of `columns`, with frames of one `height` that line up in each column.
    pub fn plots(&mut self, plots: &[Plot], columns: usize, height: f64) {
        let gap = 16.0;
        let pitch = (self.room() + gap - 6.0) / columns as f64;
        let indent = |column| {
            plots.iter().skip(column).step_by(columns).map(|plot| plot.indent(height)).fold(0.0, f64::max)
        };
        let indents: Vec<f64> = (0..columns).map(indent).collect();
        for row in plots.chunks(columns) {
            let (above, below) =
                row.iter().map(Plot::margins).fold((0.0, 0.0), |a, b| (b.0.max(a.0), b.1.max(a.1)));
            let top = self.take(above + height + below + 4.0) + above;
            for (column, (plot, &indent)) in row.iter().zip(&indents).enumerate() {
                let left = MARGIN + column as f64 * pitch + indent;
                plot.draw(&mut self.canvas, (left, top), (pitch - gap - indent, height), indent);
            }
        }
    }

    pub fn finish(mut self) -> Canvas {
        self.take(MARGIN - 4.0);
        self.canvas
    }
}
