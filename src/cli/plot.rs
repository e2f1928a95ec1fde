//! The SVG of `insitu bench --plot`: queries a second against recall, with one curve for each batch size.

use std::path::Path;

use plotters::prelude::*;

use super::measure::Point;
use super::terminal::with_commas;
use crate::error::{At, Error, Result};

/// The Okabe-Ito palette, whose colors color-blind readers can tell apart.
const COLORS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(0, 0, 0),
];

/// Writes the plot to `path`. Points of the same batch size must be adjacent in `points`.
pub(super) fn draw(path: &Path, title: &str, k: usize, points: &[Point]) -> Result<()> {
    let mut svg = String::new();
    render(&mut svg, title, k, points)
        .map_err(|error| Error::Internal(format!("the plot could not be drawn: {error}")))?;
    std::fs::write(path, svg).at(path)
}

fn render(svg: &mut String, title: &str, k: usize, points: &[Point]) -> Result<(), Box<dyn std::error::Error>> {
    let area = SVGBackend::with_string(svg, (760, 480)).into_drawing_area();
    area.fill(&WHITE)?;
    let lowest = points.iter().map(|point| point.recall).fold(0.98, f64::min);
    let fastest = points.iter().map(|point| point.qps).fold(1.0, f64::max);
    let mut chart = (ChartBuilder::on(&area).caption(title, ("sans-serif", 22)).margin(20))
        .x_label_area_size(48)
        .y_label_area_size(92)
        .build_cartesian_2d(lowest - 0.01..1.0, 0.0..fastest * 1.1)?;
    (chart.configure_mesh().x_desc(format!("Recall@{k}")).y_desc("queries a second"))
        .y_label_formatter(&|qps| with_commas(*qps as u64))
        .label_style(("sans-serif", 16))
        .max_light_lines(0)
        .draw()?;
    for (curve, color) in points.chunk_by(|a, b| a.batch == b.batch).zip(COLORS.into_iter().cycle()) {
        let mut coordinates: Vec<_> = curve.iter().map(|point| (point.recall, point.qps)).collect();
        coordinates.sort_by(|a, b| a.0.total_cmp(&b.0));
        let line = chart.draw_series(LineSeries::new(coordinates, color.filled().stroke_width(2)).point_size(3))?;
        line.label(format!("batch {}", curve[0].batch))
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], color.stroke_width(2)));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .label_font(("sans-serif", 16))
        .background_style(WHITE)
        .draw()?;
    Ok(area.present()?)
}
