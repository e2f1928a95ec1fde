//! The web console: static files that are embedded in the binary. Its scripts use only the public HTTP routes.
//! `docs/console.md` is the manual.

use axum::extract::Request;
use axum::response::{IntoResponse, Redirect, Response};
use http::header::{
    ACCEPT, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderMap, Method};

/// The page may load and call only its own server, and may not be framed. Trusted Types with no policy make the browser
/// refuse every way of turning a string into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; \
    trusted-types 'none'";

const PAGE: &str = include_str!("assets/index.html");

macro_rules! assets {
    ($($name:literal,)+) => {
        /// The path and the text of each file that the page loads.
        const ASSETS: &[(&str, &str)] = &[$((concat!("/console/", $name), include_str!(concat!("assets/", $name))),)+];
    };
}

assets! {
    "api.js",
    "chart.js",
    "cluster.js",
    "console.css",
    "dom.js",
    "explanation.js",
    "format.js",
    "icon.svg",
    "index-page.js",
    "json.js",
    "key.js",
    "main.js",
    "metrics.js",
    "monitor.js",
    "overview.js",
    "plots.js",
    "record-table.js",
    "records.js",
    "route.js",
    "run-search.js",
    "search-query.js",
    "search.js",
    "summary.js",
}

/// Marks a request whose path lost a trailing slash before routing. Its client still resolves relative URLs against the
/// path with the slash.
#[derive(Clone)]
pub(super) struct HadTrailingSlash;

/// The console's response to a request that no route of the API matches, if it has one.
///
/// The page is at `/`, and an index's URL, `/NAME`, redirects to that index in it. Both are only for clients that ask
/// for HTML, so that all others still get the API's JSON error there.
pub(super) fn respond(request: &Request) -> Option<Response> {
    if !matches!(*request.method(), Method::GET | Method::HEAD) {
        return None;
    }
    let path = request.uri().path();
    if let Some((_, text)) = ASSETS.iter().find(|asset| asset.0 == path) {
        return Some(file(content_type(path), text));
    }
    match path.strip_prefix('/').filter(|name| !name.contains('/') && accepts_html(request.headers()))? {
        "" => Some(file("text/html; charset=utf-8", PAGE)),
        name => {
            let root = if request.extensions().get::<HadTrailingSlash>().is_some() { ".." } else { "." };
            Some(Redirect::to(&format!("{root}/#/indexes/{name}")).into_response())
        }
    }
}

/// Whether the client asks for HTML alone, or is a browser that opens a page. Browsers list XHTML too, unlike Java's
/// `HttpURLConnection`, whose default also starts with HTML.
fn accepts_html(headers: &HeaderMap) -> bool {
    let accept = headers.get(ACCEPT).and_then(|value| value.to_str().ok()).unwrap_or_default();
    accept == "text/html" || accept.contains("application/xhtml+xml")
}

fn content_type(path: &str) -> &'static str {
    match path.rsplit('.').next() {
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    }
}

fn file(content_type: &'static str, text: &'static str) -> Response {
    let headers = [
        (CONTENT_TYPE, content_type),
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "same-origin"),
        // The files change with the binary, and the response at `/` depends on `Accept`.
        (CACHE_CONTROL, "no-store"),
    ];
    (headers, text).into_response()
}
