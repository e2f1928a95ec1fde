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

/// Sizes in pixels. The legend has a strip of its own to the right of the chart, where it cannot cover a point.
const CHART_WIDTH: u32 = 760;
const LEGEND_WIDTH: u32 = 150;
const LEGEND_LINE_HEIGHT: usize = 24;
const HEIGHT: u32 = 480;

/// Writes the plot to `path`. Points of the same batch size must be adjacent in `points`.
pub(super) fn draw(path: &Path, title: &str, k: usize, points: &[Point]) -> Result<()> {
    let mut svg = String::new();
    render(&mut svg, title, k, points)
        .map_err(|error| Error::Internal(format!("the plot could not be drawn: {error}")))?;
    std::fs::write(path, svg).at(path)
}

fn render(svg: &mut String, title: &str, k: usize, points: &[Point]) -> Result<(), Box<dyn std::error::Error>> {
    let area = SVGBackend::with_string(svg, (CHART_WIDTH + LEGEND_WIDTH, HEIGHT)).into_drawing_area();
    area.fill(&WHITE)?;
    let (chart_area, legend) = area.split_horizontally(CHART_WIDTH);
    let lowest = points.iter().map(|point| point.recall).fold(0.98, f64::min);
    let fastest = points.iter().map(|point| point.qps).fold(1.0, f64::max);
    let mut chart = (ChartBuilder::on(&chart_area).caption(title, ("sans-serif", 22)).margin(20))
        .x_label_area_size(48)
        .y_label_area_size(92)
        .build_cartesian_2d(lowest - 0.01..1.0, 0.0..fastest * 1.1)?;
    (chart.configure_mesh().x_desc(format!("Recall@{k}")).y_desc("queries a second"))
        .y_label_formatter(&|qps| with_commas(*qps as u64))
        .label_style(("sans-serif", 16))
        .max_light_lines(0)
        .draw()?;
    for (number, curve) in points.chunk_by(|a, b| a.batch == b.batch).enumerate() {
        let color = COLORS[number % COLORS.len()];
        let mut coordinates: Vec<_> = curve.iter().map(|point| (point.recall, point.qps)).collect();
        coordinates.sort_by(|a, b| a.0.total_cmp(&b.0));
        chart.draw_series(LineSeries::new(coordinates, color.filled().stroke_width(2)).point_size(3))?;

        // The first entry is level with the top of the axes, below the caption.
        let y = (64 + number * LEGEND_LINE_HEIGHT) as i32;
        legend.draw(&PathElement::new([(0, y), (20, y)], color.stroke_width(2)))?;
        legend.draw(&Text::new(format!("batch {}", curve[0].batch), (28, y - 7), ("sans-serif", 16)))?;
    }
    Ok(area.present()?)
}
