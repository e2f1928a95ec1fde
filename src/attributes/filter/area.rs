//! Geographic areas: a circle, a box or a polygon. A point on the edge of an area is outside it.

use std::f64::consts::FRAC_PI_2;

use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::attributes::json::without_position;
use crate::attributes::point::Point;
use crate::attributes::term::{TermRange, cell_term, tag};
use crate::error::abbreviated;

/// The mean radius of the Earth.
const EARTH_RADIUS_METRES: f64 = 6_371_008.8;
const MAX_VERTICES: usize = 65_536;
/// Degrees by which the box around a circle is widened, to allow for rounding.
const MARGIN_DEGREES: f64 = 1e-5;

pub(super) enum Area {
    Circle(Circle),
    Box(Rectangle),
    /// A polygon and its bounding box.
    Polygon(Polygon, Rectangle),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with center and radius")]
pub(super) struct Circle {
    center: Point,
    /// In metres, along the surface of a sphere.
    radius: f64,
}

/// It crosses the antimeridian if its left side is east of its right side.
#[derive(Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with top_left and bottom_right")]
pub(super) struct Rectangle {
    top_left: Point,
    bottom_right: Point,
}

/// Its edges are straight in the plane of latitude and longitude. Each ring closes by itself.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with exterior and interiors")]
pub(super) struct Polygon {
    exterior: Vec<Point>,
    #[serde(default)]
    interiors: Option<Vec<Vec<Point>>>,
}

fn read<T: DeserializeOwned>(text: &str) -> Result<T, String> {
    serde_json::from_str(text).map_err(|error| format!("is not valid: {}", abbreviated(&without_position(&error), 120)))
}

fn check_points<'a>(points: impl IntoIterator<Item = &'a Point>) -> Result<(), String> {
    match points.into_iter().find(|point| !point.is_in_range()) {
        Some(Point { lat, lon }) => Err(format!("has lat {lat:?} and lon {lon:?}; they go up to ±90 and ±180")),
        None => Ok(()),
    }
}

/// The parsers' errors complete a sentence whose subject is the operator.
impl Area {
    pub(super) fn parse_circle(text: &str) -> Result<Self, String> {
        let circle: Circle = read(text)?;
        check_points([&circle.center])?;
        if circle.radius < 0.0 { Err("has a negative radius".into()) } else { Ok(Self::Circle(circle)) }
    }

    pub(super) fn parse_box(text: &str) -> Result<Self, String> {
        let rectangle: Rectangle = read(text)?;
        check_points([&rectangle.top_left, &rectangle.bottom_right]).map(|()| Self::Box(rectangle))
    }

    pub(super) fn parse_polygon(text: &str) -> Result<Self, String> {
        let polygon: Polygon = read(text)?;
        let rings = || [&polygon.exterior].into_iter().chain(polygon.interiors.iter().flatten());
        if rings().any(|ring| ring.len() < 3) {
            return Err("has a ring of fewer than 3 points".into());
        } else if rings().map(Vec::len).sum::<usize>() > MAX_VERTICES {
            return Err(format!("is past the limit of {MAX_VERTICES} points"));
        }
        check_points(rings().flatten())?;
        let corner = |lat: fn(f64, f64) -> f64, lon: fn(f64, f64) -> f64| {
            let points = polygon.exterior.iter();
            points.fold(polygon.exterior[0], |a, b| Point { lat: lat(a.lat, b.lat), lon: lon(a.lon, b.lon) })
        };
        let around = Rectangle { top_left: corner(f64::max, f64::min), bottom_right: corner(f64::min, f64::max) };
        Ok(Self::Polygon(polygon, around))
    }

    pub(super) fn contains(&self, point: Point) -> bool {
        match self {
            Self::Circle(circle) => metres_between(circle.center, point) < circle.radius,
            Self::Box(rectangle) => rectangle.contains(point),
            Self::Polygon(polygon, around) => {
                around.contains(point)
                    && is_inside(&polygon.exterior, point) == Some(true)
                    && polygon.interiors.iter().flatten().all(|hole| is_inside(hole, point) == Some(false))
            }
        }
    }

    /// Spans of terms that include those of every point in the area.
    pub(super) fn spans(&self) -> Vec<TermRange> {
        let Rectangle { top_left, bottom_right } = match self {
            Self::Circle(circle) => circle.around(),
            Self::Box(around) | Self::Polygon(_, around) => *around,
        };
        let (west, east) = (top_left.lon, bottom_right.lon);
        let sides = if west <= east { vec![(west, east)] } else { vec![(west, 180.0), (-180.0, east)] };
        let cells = sides.into_iter().flat_map(|(west, east)| {
            Point::cells_between(Point { lon: west, ..bottom_right }, Point { lon: east, ..top_left })
        });
        // A point outside the ranges of latitude and longitude has no cell.
        cells.map(|cells| cell_term(cells.start)..cell_term(cells.end)).chain([tag::span(tag::OBJECT)]).collect()
    }
}

impl Circle {
    fn around(&self) -> Rectangle {
        let (Point { lat, lon }, angle) =
            (self.center, self.radius / EARTH_RADIUS_METRES + MARGIN_DEGREES.to_radians());
        let (west, east) = if lat.abs().to_radians() + angle < FRAC_PI_2 {
            let reach = (angle.sin() / lat.to_radians().cos()).min(1.0).asin().to_degrees();
            let wrapped = |lon: f64| (lon + 180.0).rem_euclid(360.0) - 180.0;
            (wrapped(lon - reach), wrapped(lon + reach))
        } else {
            // The circle includes a pole.
            (-180.0, 180.0)
        };
        Rectangle {
            top_left: Point { lat: lat + angle.to_degrees(), lon: west },
            bottom_right: Point { lat: lat - angle.to_degrees(), lon: east },
        }
    }
}

impl Rectangle {
    fn contains(&self, Point { lat, lon }: Point) -> bool {
        let (west, east) = (self.top_left.lon, self.bottom_right.lon);
        let is_between = if west <= east { west < lon && lon < east } else { west < lon || lon < east };
        is_between && self.bottom_right.lat < lat && lat < self.top_left.lat
    }
}

/// The great-circle distance, by the haversine formula.
fn metres_between(a: Point, b: Point) -> f64 {
    let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
    let sum = haversine(b.lat - a.lat) + a.lat.to_radians().cos() * b.lat.to_radians().cos() * haversine(b.lon - a.lon);
    2.0 * EARTH_RADIUS_METRES * sum.clamp(0.0, 1.0).sqrt().asin()
}

/// Whether a ray from `point` to the east crosses `ring` an odd number of times, or `None` if the point is on an edge.
fn is_inside(ring: &[Point], point: Point) -> Option<bool> {
    ring.iter().zip(ring.iter().cycle().skip(1)).try_fold(false, |is_odd, (from, to)| {
        let [(from_x, from_y), (to_x, to_y)] = [from, to].map(|end| (end.lon - point.lon, end.lat - point.lat));
        let cross_product = from_x * to_y - to_x * from_y;
        let is_on_edge = cross_product == 0.0 && from_x * to_x + from_y * to_y <= 0.0;
        let crosses = (from_y > 0.0) != (to_y > 0.0) && (cross_product > 0.0) == (to_y > 0.0);
        (!is_on_edge).then_some(is_odd != crosses)
    })
}
