//! Protects a server that has no keys from web pages. A browser lets any page send requests to its visitor's own
//! machine, so such a server must tell its own console's requests from those of other pages.

use std::net::IpAddr;

use http::header::{ACCEPT_LANGUAGE, HOST, ORIGIN, USER_AGENT};
use http::uri::Authority;
use http::{HeaderMap, Request};

use super::settings::Settings;
use crate::error::{Code, Result, fail};

/// Which requests are accepted under a host name other than `localhost`.
///
/// In DNS rebinding, a page's owner points the page's own name at the server's address. The browser then takes the two
/// for one origin, and only the `Host` header shows the difference.
#[derive(Clone, Copy)]
pub(super) enum NamedHosts {
    /// With TLS, the browser checks the name against the certificate.
    Trusted,
    /// With `--insecure`, the server may have any name. Browsers can still send GET requests, which change nothing.
    WithoutOrigin,
    /// On loopback, other names come only from proxies and from rebinding.
    NotFromBrowsers,
}

impl NamedHosts {
    pub(super) fn of(settings: &Settings) -> Self {
        match (&settings.tls_cert, settings.insecure) {
            (Some(_), _) => Self::Trusted,
            (None, Some(true)) => Self::WithoutOrigin,
            (None, _) => Self::NotFromBrowsers,
        }
    }
}

/// Refuses a request from a page of another origin, or from one that may have reached the server by DNS rebinding.
pub(super) fn check<B>(request: &Request<B>, named_hosts: NamedHosts) -> Result<()> {
    let headers = request.headers();
    // Browsers send `Origin` with every request but a GET or HEAD, and no page can change it.
    let origin = headers.get(ORIGIN).map(|origin| origin.to_str().unwrap_or_default());
    let needs_fixed_host = match named_hosts {
        NamedHosts::Trusted => false,
        NamedHosts::WithoutOrigin => origin.is_some(),
        NamedHosts::NotFromBrowsers => origin.is_some() || is_from_browser(headers),
    };
    // HTTP/2 has the host in the URI.
    let host = || {
        let header = || headers.get(HOST)?.to_str().ok();
        request.uri().authority().map(Authority::as_str).or_else(header).unwrap_or_default()
    };
    let is_own = |origin: &str| origin.split_once("://").is_some_and(|(_, page)| page.eq_ignore_ascii_case(host()));
    if origin.is_some_and(|origin| !is_own(origin)) {
        fail!(Code::PermissionDenied, "requests from web pages of another origin need a server with keys");
    }
    if needs_fixed_host && !is_fixed_host(host()) {
        fail!(
            Code::PermissionDenied,
            "a browser can use a server without keys only at localhost or an IP address; open it there, or set --api-key"
        );
    }
    Ok(())
}

/// Whether a browser sent the request. Every browser's `User-Agent` has the word Gecko. Some let a page replace that
/// header, but none lets it remove `Accept-Language`.
fn is_from_browser(headers: &HeaderMap) -> bool {
    let agent = headers.get(USER_AGENT).and_then(|agent| agent.to_str().ok());
    // Node's `fetch` sends `Accept-Language` too. A browser sends both of these headers or neither.
    let is_node = || headers.contains_key("sec-fetch-mode") && !headers.contains_key("sec-fetch-site");
    agent.is_some_and(|agent| agent.contains("Gecko")) || (headers.contains_key(ACCEPT_LANGUAGE) && !is_node())
}

/// Whether `host`, which may have a port, is one that no DNS server controls: an IP address, `localhost`, or a name
/// under `localhost` (RFC 6761).
fn is_fixed_host(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host();
        name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || name.rsplit('.').next().is_some_and(|last| last.eq_ignore_ascii_case("localhost"))
    })
}
