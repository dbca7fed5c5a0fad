//! The built-in font: its widths for layout, and its outlines for PNG.

use resvg::usvg::{Font, FontData, FontKey, FontResolver};
use skrifa::instance::{LocationRef, Size};
use skrifa::{FontRef, MetadataProvider};

/// What an SVG viewer is asked for. The fallbacks are about as wide as the built-in font.
pub const FAMILY: &str = "'DejaVu Sans Condensed',Helvetica,Arial,'Liberation Sans',sans-serif";

/// Measures text in the regular face.
pub fn width(text: &str, size: f64) -> f64 {
    let font = FontRef::new(dejavu::sans_condensed::regular()).expect("the built-in font is valid");
    let glyphs = font.charmap();
    let metrics = font.glyph_metrics(Size::new(1000.0), LocationRef::default());
    let advance = |c| glyphs.map(c).and_then(|glyph| metrics.advance_width(glyph)).unwrap_or(1000.0);
    text.chars().map(|c| f64::from(advance(c))).sum::<f64>() * size / 1000.0
}

/// Cuts the middle out of text that is too wide, since names tend to differ at their ends.
pub fn shorten(text: &str, size: f64, room: f64) -> String {
    if width(text, size) <= room {
        return text.to_owned();
    }
    let letters: Vec<char> = text.chars().collect();
    (1..=(letters.len() / 2).min(100))
        .rev()
        .map(|keep| letters[..keep].iter().chain(&['…']).chain(&letters[letters.len() - keep..]).collect())
        .find(|short: &String| width(short, size) <= room)
        .unwrap_or_else(|| "…".to_owned())
}

/// Breaks text into lines at spaces.
pub fn wrap(text: &str, size: f64, room: f64) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        match lines.last_mut() {
            Some(line) if width(&format!("{line} {word}"), size) <= room => *line = format!("{line} {word}"),
            _ => lines.push(shorten(word, size, room)),
        }
    }
    lines
}

/// Answers every request with the built-in font, so that PNGs are the same on every machine.
pub struct BuiltIn;

impl FontResolver for BuiltIn {
    fn select_font(&self, font: &Font) -> Option<FontKey> {
        Some(FontKey(u64::from(font.weight() > 500)))
    }

    fn select_fallback(&self, _: char, _: &Font, _: &[FontKey]) -> Option<FontKey> {
        None
    }

    fn load(&self, FontKey(bold): FontKey) -> Option<FontData> {
        let face = if bold == 1 { dejavu::sans_condensed::bold() } else { dejavu::sans_condensed::regular() };
        Some(FontData::new(face, 0))
    }
}
