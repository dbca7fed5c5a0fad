//! One pair of axes and the data between them.

use std::collections::BTreeSet;

use super::axis::{Axis, Range, Tick};
use super::canvas::{Canvas, Colour, MUTED, Marker, Pen, Point, Text};
use super::font;

pub(super) const GRID: Pen = Pen::solid(Colour(0xe6e6e6), 0.7);
pub(super) const FRAME: Pen = Pen::solid(Colour(0x555555), 0.8);
const TICK_SIZE: f64 = 11.0;
/// The least distance between ticks, across and up.
const TICK_PITCH: Point = (38.0, 24.0);

/// Something to draw, in the data's units. Points are in order of x.
pub enum Mark {
    Line(Vec<Point>, Pen),
    /// A line that may leave the top or bottom of the plot, so that one wild run hides no others.
    Stray(Vec<Point>, Pen),
    /// A translucent polygon.
    Area(Vec<Point>, Colour, f64),
    Dots(Vec<Point>, Colour),
    Symbol(Point, Marker, Colour),
    /// A cross on the top edge, for something that happened at an x and has no y.
    Event(f64, Colour),
}

impl Mark {
    pub fn colour(&self) -> Colour {
        match *self {
            Self::Line(_, pen) | Self::Stray(_, pen) => pen.colour,
            Self::Area(_, colour, _)
            | Self::Dots(_, colour)
            | Self::Symbol(.., colour)
            | Self::Event(_, colour) => colour,
        }
    }
}

pub struct Plot {
    pub title: String,
    /// A second, quieter line under the title.
    pub subtitle: String,
    pub x: Axis,
    pub y: Axis,
    pub layers: Vec<Mark>,
}

/// Keeps the lowest and highest point of each pixel column: the same picture from far fewer points.
fn thin(pixels: &[Point]) -> Vec<Point> {
    let mut kept = Vec::new();
    for column in pixels.chunk_by(|a, b| a.0.floor() == b.0.floor()) {
        if column.len() <= 2 {
            kept.extend(column);
            continue;
        }
        let by_height = |&a: &usize, &b: &usize| column[a].1.total_cmp(&column[b].1);
        let low = (0..column.len()).min_by(by_height).unwrap_or(0);
        let high = (0..column.len()).max_by(by_height).unwrap_or(0);
        kept.extend([column[low.min(high)], column[low.max(high)]]);
    }
    kept
}

pub(super) fn label(canvas: &mut Canvas, at: Point, tick: &Tick, style: Text) {
    match &tick.exponent {
        Some(exponent) => canvas.power(at, &tick.text, exponent, style),
        None => canvas.text(at, &tick.text, style),
    }
}

impl Plot {
    pub fn new(x: Axis, y: Axis) -> Self {
        Self { title: String::new(), subtitle: String::new(), x, y, layers: Vec::new() }
    }

    pub fn titled(self, title: impl Into<String>) -> Self {
        Self { title: title.into(), ..self }
    }

    /// The room needed above and below the frame.
    pub(super) fn margins(&self) -> (f64, f64) {
        let room = |text: &str, height| if text.is_empty() { 0.0 } else { height };
        (8.0 + room(&self.title, 17.0) + room(&self.subtitle, 14.0), 22.0 + room(&self.x.label, 18.0))
    }

    /// The room needed left of a frame of this height.
    pub(super) fn indent(&self, height: f64) -> f64 {
        let width = |tick: &Tick| {
            let exponent = tick.exponent.as_deref().unwrap_or("");
            font::width(&tick.text, TICK_SIZE) + font::width(exponent, 0.8 * TICK_SIZE)
        };
        let widest = self.ranges().1.ticks(height / TICK_PITCH.1).iter().map(width).fold(0.0, f64::max);
        widest + if self.y.label.is_empty() { 8.0 } else { 28.0 }
    }

    fn ranges(&self) -> (Range, Range) {
        let mut xs = Vec::new();
        let mut ys = Vec::new();
        let mut strays = Vec::new();
        for layer in &self.layers {
            let (points, heights) = match layer {
                Mark::Line(points, _) | Mark::Area(points, ..) | Mark::Dots(points, _) => {
                    (&points[..], &mut ys)
                }
                Mark::Stray(points, _) => (&points[..], &mut strays),
                Mark::Symbol(point, ..) => (std::slice::from_ref(point), &mut ys),
                Mark::Event(x, _) => {
                    xs.push(*x);
                    continue;
                }
            };
            xs.extend(points.iter().map(|point| point.0));
            heights.extend(points.iter().map(|point| point.1));
        }
        let reach = 3.0 * ys.iter().filter(|y| y.is_finite()).fold(0.0, |most: f64, y| most.max(y.abs()));
        ys.extend(strays.into_iter().filter(|y| reach == 0.0 || y.abs() <= reach));
        (self.x.fit(&xs, 0.02), self.y.fit(&ys, 0.05))
    }

    /// Draws the frame at `left`, `top`, with labels in the `indent` and margins around it.
    pub(super) fn draw(&self, canvas: &mut Canvas, (left, top): Point, (width, height): Point, indent: f64) {
        let (x_range, y_range) = self.ranges();
        let right = left + width;
        let bottom = top + height;
        let middle = left + width / 2.0;
        let crowded = x_range.ticks(width / TICK_PITCH.0).iter().any(|tick| tick.text.chars().count() > 4);
        for tick in x_range.ticks(width / TICK_PITCH.0 / if crowded { 1.5 } else { 1.0 }) {
            let x = left + tick.share * width;
            canvas.line(&[(x, top), (x, bottom)], GRID);
            canvas.line(&[(x, bottom), (x, bottom + 3.5)], FRAME);
            label(canvas, (x, bottom + 17.0), &tick, Text::new(TICK_SIZE).centred());
        }
        for tick in y_range.ticks(height / TICK_PITCH.1) {
            let y = bottom - tick.share * height;
            canvas.line(&[(left, y), (right, y)], GRID);
            canvas.line(&[(left - 3.5, y), (left, y)], FRAME);
            label(canvas, (left - 6.0, y + 4.0), &tick, Text::new(TICK_SIZE).right());
        }
        canvas.line(&[(left, top), (left, bottom), (right, bottom)], FRAME);

        let caption = Text::new(12.0).centred().within(width + 20.0);
        let title_line = top - if self.subtitle.is_empty() { 10.0 } else { 24.0 };
        for (at, text, style) in [
            ((middle, title_line), &self.title, caption),
            (
                (middle, top - 10.0),
                &self.subtitle,
                Text::new(10.5).centred().colour(MUTED).within(width + 20.0),
            ),
            ((middle, bottom + 35.0), &self.x.label, caption),
            (
                (left - indent + 12.0, top + height / 2.0),
                &self.y.label,
                caption.upward().within(height + 30.0),
            ),
        ] {
            if !text.is_empty() {
                canvas.text(at, text, style);
            }
        }
        if self.layers.is_empty() {
            canvas.text((middle, top + height / 2.0), "no data yet", caption.colour(MUTED));
        }

        let place =
            |&(x, y): &Point| Some((left + x_range.share(x)? * width, bottom - y_range.share(y)? * height));
        canvas.clipped((left - 5.0, top - 5.0), (width + 10.0, height + 10.0), |canvas| {
            for (index, layer) in self.layers.iter().enumerate() {
                match layer {
                    Mark::Line(points, pen) | Mark::Stray(points, pen) => {
                        let pixels: Vec<_> = points.iter().map(place).collect();
                        stroke(canvas, &pixels, *pen, index);
                    }
                    Mark::Area(points, colour, opacity) => {
                        let pixels: Vec<_> = points.iter().filter_map(place).collect();
                        canvas.polygon(&thin(&pixels), *colour, *opacity);
                    }
                    Mark::Dots(points, colour) => {
                        let mut taken = BTreeSet::new();
                        let mut pixels = Vec::from_iter(points.iter().filter_map(place));
                        let cell = if pixels.len() > 2000 { 2.0 } else { 0.5 };
                        pixels.retain(|(x, y)| taken.insert(((x / cell) as i64, (y / cell) as i64)));
                        canvas.dots(&pixels, *colour);
                    }
                    Mark::Symbol(point, marker, colour) => {
                        if let Some(pixel) = place(point) {
                            canvas.marker(pixel, *marker, *colour);
                        }
                    }
                    Mark::Event(x, colour) => {
                        if let Some(share) = x_range.share(*x) {
                            canvas.marker((left + share * width, top), Marker::Cross, *colour);
                        }
                    }
                }
            }
        });
    }
}

/// Draws a line with a gap wherever a value could not be placed.
fn stroke(canvas: &mut Canvas, pixels: &[Option<Point>], pen: Pen, index: usize) {
    for piece in pixels.split(Option::is_none) {
        canvas.line(&thin(&piece.iter().flatten().copied().collect::<Vec<_>>()), pen);
    }
    let placed: Vec<_> = pixels.iter().flatten().collect();
    let Some(marker) = pen.marker.or((placed.len() == 1).then_some(Marker::Disc)) else { return };
    // Long lines get a few markers, staggered so that lines which coincide can all be seen.
    let every = if placed.len() <= 16 { 1 } else { placed.len() / 6 };
    let first = ((index as f64 * 0.191).fract() * every as f64) as usize;
    for &&pixel in placed.iter().skip(first).step_by(every) {
        canvas.marker(pixel, marker, pen.colour);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thinning_keeps_spikes() {
        let pixels: Vec<_> = (0..10_000).map(|i| (f64::from(i) / 100.0, f64::from(i == 4321))).collect();
        let kept = thin(&pixels);
        assert!(kept.len() <= 200);
        assert!(kept.contains(&(43.21, 1.0)));
    }
}
