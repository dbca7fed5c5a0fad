//! Shapes and text in, SVG out. Coordinates are in pixels from the top left.

use std::fmt;

use base64::prelude::{BASE64_STANDARD, Engine};
use image::RgbImage;
use resvg::usvg;

use super::font;

/// (x, y).
pub type Point = (f64, f64);

/// 0xRRGGBB.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Colour(pub u32);

pub const INK: Colour = Colour(0x222222);
pub const MUTED: Colour = Colour(0x666666);
pub const WHITE: Colour = Colour(0xffffff);

impl fmt::Display for Colour {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "#{:06x}", self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Marker {
    Disc,
    Square,
    Triangle,
    Diamond,
    Wedge,
    Ring,
    Cross,
}

/// How a line is drawn.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pen {
    pub colour: Colour,
    pub width: f64,
    /// An SVG dash array.
    pub dash: Option<&'static str>,
    pub marker: Option<Marker>,
}

impl Pen {
    pub const fn solid(colour: Colour, width: f64) -> Self {
        Self { colour, width, dash: None, marker: None }
    }
}

/// How text is drawn. Its position is that of its baseline.
#[derive(Clone, Copy)]
pub struct Text {
    size: f64,
    colour: Colour,
    anchor: &'static str,
    bold: bool,
    upward: bool,
    room: f64,
}

impl Text {
    pub fn new(size: f64) -> Self {
        Self { size, colour: INK, anchor: "start", bold: false, upward: false, room: f64::INFINITY }
    }

    pub fn centred(self) -> Self {
        Self { anchor: "middle", ..self }
    }

    pub fn right(self) -> Self {
        Self { anchor: "end", ..self }
    }

    pub fn bold(self) -> Self {
        Self { bold: true, ..self }
    }

    pub fn upward(self) -> Self {
        Self { upward: true, ..self }
    }

    pub fn colour(self, colour: Colour) -> Self {
        Self { colour, ..self }
    }

    /// Shortens text that is wider than `room`.
    pub fn within(self, room: f64) -> Self {
        Self { room, ..self }
    }
}

/// A bitmap on a canvas, with the PNG file that it came from.
pub struct Picture {
    pub at: Point,
    pub size: Point,
    pub pixels: RgbImage,
    file: Vec<u8>,
}

/// A drawing. It uses no element ids, so any number of them can stand in one HTML page.
pub struct Canvas {
    pub width: f64,
    pub height: f64,
    pub(super) pictures: Vec<Picture>,
    body: String,
}

/// Makes any string safe as text or as a quoted attribute, in SVG and in HTML.
pub fn escape(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '&' => safe += "&amp;",
            '<' => safe += "&lt;",
            '>' => safe += "&gt;",
            '"' => safe += "&quot;",
            '\'' => safe += "&#39;",
            // XML has no way to write these.
            c if c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}') => safe.push(' '),
            c => safe.push(c),
        }
    }
    safe
}

/// A tenth of a pixel is finer than print, and keeps files small.
fn short(value: f64) -> f64 {
    (value * 10.0).round() / 10.0
}

fn path(points: &[Point]) -> String {
    let pairs: Vec<_> = points.iter().map(|&(x, y)| format!("{},{}", short(x), short(y))).collect();
    format!("M{}", pairs.join(" "))
}

impl Canvas {
    pub fn new(width: f64) -> Self {
        Self { width, height: 0.0, pictures: Vec::new(), body: String::new() }
    }

    pub fn line(&mut self, points: &[Point], pen: Pen) {
        if points.len() < 2 {
            return;
        }
        let dash = pen.dash.map_or(String::new(), |dash| format!(r#" stroke-dasharray="{dash}""#));
        let d = path(points);
        let Pen { colour, width, .. } = pen;
        self.body +=
            &format!(r#"<path d="{d}" fill="none" stroke="{colour}" stroke-width="{width}"{dash}/>"#);
    }

    pub fn polygon(&mut self, points: &[Point], colour: Colour, opacity: f64) {
        if points.len() > 2 {
            self.body +=
                &format!(r#"<path d="{}z" fill="{colour}" fill-opacity="{opacity}"/>"#, path(points));
        }
    }

    pub fn rectangle(&mut self, (x, y): Point, (width, height): Point, colour: Colour) {
        self.polygon(&[(x, y), (x + width, y), (x + width, y + height), (x, y + height)], colour, 1.0);
    }

    /// Many small dots as one element.
    pub fn dots(&mut self, points: &[Point], colour: Colour) {
        let d: String = points.iter().map(|&point| path(&[point]) + "h.1").collect();
        self.body += &format!(r#"<path d="{d}" stroke="{colour}" stroke-width="2" stroke-linecap="round"/>"#);
    }

    pub fn marker(&mut self, (x, y): Point, marker: Marker, colour: Colour) {
        let around = |corners: &[Point]| corners.iter().map(|(dx, dy)| (x + dx, y + dy)).collect::<Vec<_>>();
        let circle = |paint| format!(r#"<circle cx="{}" cy="{}" r="3" {paint}/>"#, short(x), short(y));
        match marker {
            Marker::Disc => self.body += &circle(format!(r#"fill="{colour}""#)),
            Marker::Ring => {
                self.body += &circle(format!(r#"fill="white" stroke="{colour}" stroke-width="1.4""#))
            }
            Marker::Square => self.rectangle((x - 2.7, y - 2.7), (5.4, 5.4), colour),
            Marker::Triangle => self.polygon(&around(&[(0., -4.), (3.8, 2.8), (-3.8, 2.8)]), colour, 1.0),
            Marker::Wedge => self.polygon(&around(&[(0., 4.), (3.8, -2.8), (-3.8, -2.8)]), colour, 1.0),
            Marker::Diamond => {
                self.polygon(&around(&[(0., -4.), (4., 0.), (0., 4.), (-4., 0.)]), colour, 1.0)
            }
            Marker::Cross => {
                self.line(&around(&[(-4., -4.), (4., 4.)]), Pen::solid(colour, 2.0));
                self.line(&around(&[(-4., 4.), (4., -4.)]), Pen::solid(colour, 2.0));
            }
        }
    }

    pub fn text(&mut self, at: Point, text: &str, style: Text) {
        // The bold face is about a seventh wider than the one that is measured.
        let size = if style.bold { style.size * 1.14 } else { style.size };
        self.markup(at, &escape(&font::shorten(text, size, style.room)), style);
    }

    /// Text with a superscript.
    pub fn power(&mut self, at: Point, base: &str, exponent: &str, style: Text) {
        let size = short(style.size * 0.8);
        let rise = short(style.size * 0.4);
        let base = escape(base);
        let exponent = escape(exponent);
        self.markup(
            at,
            &format!(r#"{base}<tspan dy="-{rise}" font-size="{size}">{exponent}</tspan>"#),
            style,
        );
    }

    fn markup(&mut self, (x, y): Point, markup: &str, style: Text) {
        let x = short(x);
        let y = short(y);
        let Text { size, colour, anchor, .. } = style;
        let weight = if style.bold { r#" font-weight="bold""# } else { "" };
        let turn = if style.upward { format!(r#" transform="rotate(-90 {x} {y})""#) } else { String::new() };
        self.body += &format!(r#"<text x="{x}" y="{y}" font-size="{size}" fill="{colour}" "#);
        self.body += &format!("text-anchor=\"{anchor}\"{weight}{turn}>{markup}</text>\n");
    }

    /// Shows only the part of what `draw` draws that lies in a rectangle.
    pub fn clipped(&mut self, at: Point, size: Point, draw: impl FnOnce(&mut Self)) {
        let [x, y, w, h] = [at.0, at.1, size.0, size.1].map(short);
        self.body += &format!(r#"<svg x="{x}" y="{y}" width="{w}" height="{h}" viewBox="{x} {y} {w} {h}">"#);
        draw(self);
        self.body += "</svg>\n";
    }

    pub fn picture(&mut self, at: Point, size: Point, pixels: RgbImage, file: Vec<u8>) {
        self.pictures.push(Picture { at, size, pixels, file });
    }

    /// The whole drawing as an SVG document.
    pub fn svg(&self) -> String {
        let image = |picture: &Picture| {
            let [x, y, w, h] = [picture.at.0, picture.at.1, picture.size.0, picture.size.1].map(short);
            let data = BASE64_STANDARD.encode(&picture.file);
            format!(
                r#"<image x="{x}" y="{y}" width="{w}" height="{h}" href="data:image/png;base64,{data}"/>"#
            )
        };
        self.document(&self.pictures.iter().map(image).collect::<String>())
    }

    /// The drawing without its pictures, and with its text set in the built-in font.
    pub(super) fn shapes(&self) -> Result<usvg::Tree, usvg::Error> {
        let resolvers = usvg::Resolvers { font: &font::BuiltIn, ..Default::default() };
        usvg::Tree::from_str(&self.document(""), &usvg::Options::default(), &resolvers)
    }

    fn document(&self, images: &str) -> String {
        let w = self.width.round();
        let h = self.height.round();
        let family = font::FAMILY;
        let body = &self.body;
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{w}\" height=\"{h}\" viewBox=\"0 0 {w} {h}\" \
             font-family=\"{family}\" stroke-linejoin=\"round\">\n\
             <rect width=\"{w}\" height=\"{h}\" fill=\"white\"/>\n{body}{images}</svg>\n"
        )
    }
}

/// Whether an SVG begins as [`Canvas::svg`] begins one.
pub fn is_own_svg(text: &str) -> bool {
    let opening = format!("font-family=\"{}\" stroke-linejoin=\"round\">", font::FAMILY);
    text.lines().next().is_some_and(|line| line.starts_with("<svg xmlns=") && line.ends_with(&opening))
}
