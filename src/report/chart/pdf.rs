//! A canvas as a PDF of one page. Text becomes outlines, so the file needs no font.
//!
//! svg2pdf would bring a second copy of the SVG parser with its font stack, and a canvas has only paths, clips and
//! pictures.

use std::collections::BTreeSet;
use std::io::Write;

use anyhow::Result;
use flate2::Compression;
use flate2::write::ZlibEncoder;
use pdf_writer::types::{LineCapStyle, LineJoinStyle};
use pdf_writer::{Content, Filter, Finish, Name, Pdf, Rect, Ref};
use resvg::tiny_skia::{PathSegment, Point, Transform};
use resvg::usvg::{Group, LineCap, Node, Paint, Path};

use super::Canvas;

/// A canvas's unit is a CSS pixel.
const POINTS_PER_UNIT: f32 = 0.75;

/// A page's drawing commands, and the opacities that they name.
struct Drawing {
    content: Content,
    opacities: BTreeSet<u8>,
}

fn opacity_name(opacity: u8) -> String {
    format!("opacity{opacity}")
}

fn picture_name(index: usize) -> String {
    format!("picture{index}")
}

fn rgb(paint: &Paint) -> [f32; 3] {
    let Paint::Color(colour) = paint else { return [0.0; 3] };
    [colour.red, colour.green, colour.blue].map(|channel| f32::from(channel) / 255.0)
}

fn compressed(bytes: &[u8]) -> Result<Vec<u8>> {
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes)?;
    Ok(encoder.finish()?)
}

impl Drawing {
    fn outline(&mut self, path: &Path, transform: Transform) {
        let Some(outline) = path.data().clone().transform(transform) else { return };
        let mut last = Point::zero();
        for segment in outline.segments() {
            match segment {
                PathSegment::MoveTo(to) => self.content.move_to(to.x, to.y),
                PathSegment::LineTo(to) => self.content.line_to(to.x, to.y),
                PathSegment::QuadTo(control, to) => {
                    // PDF has only cubic curves. This one is the same curve.
                    let toward = |from: Point| {
                        [from.x + (control.x - from.x) * 2.0 / 3.0, from.y + (control.y - from.y) * 2.0 / 3.0]
                    };
                    let [first, second] = [last, to].map(toward);
                    self.content.cubic_to(first[0], first[1], second[0], second[1], to.x, to.y)
                }
                PathSegment::CubicTo(first, second, to) => {
                    self.content.cubic_to(first.x, first.y, second.x, second.y, to.x, to.y)
                }
                PathSegment::Close => self.content.close_path(),
            };
            if let PathSegment::MoveTo(to)
            | PathSegment::LineTo(to)
            | PathSegment::QuadTo(_, to)
            | PathSegment::CubicTo(_, _, to) = segment
            {
                last = to;
            }
        }
    }

    /// A canvas only moves and turns its shapes, so `transform` leaves the width of lines alone.
    fn path(&mut self, path: &Path, transform: Transform) {
        if let Some(fill) = path.fill() {
            let [red, green, blue] = rgb(fill.paint());
            let opacity = fill.opacity().to_u8();
            self.opacities.insert(opacity);
            self.content
                .set_parameters(Name(opacity_name(opacity).as_bytes()))
                .set_fill_rgb(red, green, blue);
            self.outline(path, transform);
            self.content.fill_nonzero();
        }
        if let Some(stroke) = path.stroke() {
            let [red, green, blue] = rgb(stroke.paint());
            let cap = if stroke.linecap() == LineCap::Round {
                LineCapStyle::RoundCap
            } else {
                LineCapStyle::ButtCap
            };
            self.content
                .set_stroke_rgb(red, green, blue)
                .set_line_width(stroke.width().get())
                .set_line_cap(cap);
            self.content.set_dash_pattern(stroke.dasharray().unwrap_or_default().iter().copied(), 0.0);
            self.outline(path, transform);
            self.content.stroke();
        }
    }

    fn group(&mut self, group: &Group, outer: Transform) {
        let transform = outer.pre_concat(group.transform());
        self.content.save_state();
        for node in group.clip_path().iter().flat_map(|clip| clip.root().children()) {
            if let Node::Path(edge) = node {
                self.outline(edge, transform);
                self.content.clip_nonzero().end_path();
            }
        }
        for node in group.children() {
            match node {
                Node::Group(inner) => self.group(inner, transform),
                Node::Path(path) => self.path(path, transform),
                Node::Text(text) => self.group(text.flattened(), transform),
                Node::Image(_) => {}
            }
        }
        self.content.restore_state();
    }
}

/// The bytes of a PDF file.
pub fn to_pdf(canvas: &Canvas) -> Result<Vec<u8>> {
    let [width, height] = [canvas.width, canvas.height].map(|units| units.round() as f32 * POINTS_PER_UNIT);
    let mut drawing = Drawing { content: Content::new(), opacities: BTreeSet::new() };
    // A page's y runs upward, and a canvas's downward.
    drawing.content.transform([POINTS_PER_UNIT, 0.0, 0.0, -POINTS_PER_UNIT, 0.0, height]);
    drawing.content.set_line_join(LineJoinStyle::RoundJoin);
    drawing.group(canvas.shapes()?.root(), Transform::identity());

    let mut pdf = Pdf::new();
    let mut next_id = Ref::new(1);
    let [catalog_id, tree_id, page_id, content_id] = [(); 4].map(|()| next_id.bump());
    let mut picture_ids = Vec::new();
    for (index, picture) in canvas.pictures.iter().enumerate() {
        picture_ids.push(next_id.bump());
        let pixels = compressed(picture.pixels.as_raw())?;
        let mut image = pdf.image_xobject(picture_ids[index], &pixels);
        image.filter(Filter::FlateDecode);
        image
            .width(picture.pixels.width() as i32)
            .height(picture.pixels.height() as i32)
            .bits_per_component(8);
        image.color_space().device_rgb();
        let [left, top, across, down] =
            [picture.at.0, picture.at.1, picture.size.0, picture.size.1].map(|units| units as f32);
        drawing.content.save_state().transform([across, 0.0, 0.0, -down, left, top + down]);
        drawing.content.x_object(Name(picture_name(index).as_bytes())).restore_state();
    }

    pdf.catalog(catalog_id).pages(tree_id);
    pdf.pages(tree_id).kids([page_id]).count(1);
    let mut page = pdf.page(page_id);
    page.parent(tree_id).media_box(Rect::new(0.0, 0.0, width, height)).contents(content_id);
    let mut resources = page.resources();
    let mut pictures = resources.x_objects();
    for (index, &id) in picture_ids.iter().enumerate() {
        pictures.pair(Name(picture_name(index).as_bytes()), id);
    }
    pictures.finish();
    let mut states = resources.ext_g_states();
    for &opacity in &drawing.opacities {
        let mut state = states.insert(Name(opacity_name(opacity).as_bytes())).dict();
        state.pair(Name(b"ca"), f32::from(opacity) / 255.0);
    }
    states.finish();
    resources.finish();
    page.finish();
    pdf.stream(content_id, &compressed(&drawing.content.finish())?).filter(Filter::FlateDecode);
    Ok(pdf.finish())
}
