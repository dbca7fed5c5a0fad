//! A small chart layer that draws SVG, and turns it into PNG and PDF with a built-in font.

mod axis;
mod canvas;
mod font;
mod heatmap;
mod page;
mod pdf;
mod plot;
mod png;
mod ranking;

pub use axis::{Axis, Scale};
pub use canvas::{Canvas, Colour, MUTED, Marker, Pen, Point, Text, escape, is_own_svg};
pub use heatmap::{Cell, heatmap};
pub use page::{Key, MARGIN, Page};
pub use pdf::to_pdf;
pub use plot::{Mark, Plot};
pub use png::to_png;
pub use ranking::{Ranking, RankingRow};
