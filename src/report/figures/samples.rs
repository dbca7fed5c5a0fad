//! The WGAN's latest sample grids, side by side.

use std::fs;

use anyhow::{Context, Result};
use image::ImageFormat;

use super::{Figure, NARROW, WIDE, page, seed_note};
use crate::report::chart::{MARGIN, MUTED, Text};
use crate::report::runs::Experiment;

const GAP: f64 = 12.0;

/// One grid for each group, from its first seed that has any.
pub fn figure(experiment: &Experiment) -> Result<Option<Figure>> {
    let mut grids = Vec::new();
    for group in &experiment.groups {
        let Some((run, (step, path))) =
            group.runs.iter().find_map(|run| Some((run, run.latest_sample("png")?)))
        else {
            continue;
        };
        let file = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let pixels = image::load_from_memory_with_format(&file, ImageFormat::Png).with_context(|| {
            format!("{} is not a whole PNG; delete it to use an earlier grid", path.display())
        })?;
        grids.push((
            &group.label,
            format!("generator step {step}, {}", seed_note(run)),
            pixels.into_rgb8(),
            file,
        ));
    }
    if grids.is_empty() {
        return Ok(None);
    }
    let columns = grids.len().min(3);
    let mut page = page(experiment, if columns > 1 { WIDE } else { NARROW }, "generated images");
    let side = (page.room() + GAP) / columns as f64 - GAP;
    let fitted = |(width, height): (u32, u32)| {
        let zoom = side / f64::from(width.max(height));
        (zoom * f64::from(width), zoom * f64::from(height))
    };
    let tallest = grids.iter().map(|grid| fitted(grid.2.dimensions()).1).fold(0.0, f64::max);
    let mut top = 0.0;
    for (index, (label, detail, pixels, file)) in grids.into_iter().enumerate() {
        if index % columns == 0 {
            top = page.take(tallest + 42.0);
        }
        let left = MARGIN + (index % columns) as f64 * (side + GAP);
        page.canvas.text((left, top + 14.0), label, Text::new(12.0).within(side));
        page.canvas.text((left, top + 28.0), &detail, Text::new(10.5).colour(MUTED).within(side));
        page.canvas.picture((left, top + 35.0), fitted(pixels.dimensions()), pixels, file);
    }
    Ok(Some(Figure::new("samples", page)))
}
