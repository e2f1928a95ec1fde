//! Index names, the URLs of servers and indexes (`http://HOST:PORT/NAME`), and the gRPC endpoint for a URL.

use std::time::Duration;

use percent_encoding::percent_decode_str;
use tonic::transport::{ClientTlsConfig, Endpoint};

use crate::error::{Code, Error, Result, refuse};

/// Leaves room for a suffix within the 255 bytes that a file name may have.
const MAX_NAME_BYTES: usize = 200;

/// Validates an index name. A server uses it as a folder's name, so it must not be hidden or lead out of the data
/// folder.
pub(crate) fn check_name(name: &str) -> Result<()> {
    if name.len() > MAX_NAME_BYTES {
        refuse!("an index's name has at most {MAX_NAME_BYTES} bytes, and this one has {}", name.len());
    }
    if name.is_empty() || name.starts_with('.') || name.contains(|c: char| c.is_control() || c == '/' || c == '\\') {
        refuse!(
            "{name:?} cannot name an index: a name is not empty, does not start with a dot, and has no slashes or control characters"
        );
    }
    Ok(())
}

pub(crate) fn no_such_index(name: &str) -> Error {
    Error::Service { code: Code::NotFound, message: format!("there is no index named {name:?}") }
}

/// A URL, split into its server and its index name.
pub(crate) struct Address {
    /// The scheme, host and port, such as `http://127.0.0.1:7700`.
    pub(crate) server: String,
    /// The percent-decoded index name, if the URL has one.
    pub(crate) name: Option<String>,
}

impl Address {
    pub(crate) fn is_url(text: &str) -> bool {
        text.starts_with("http://") || text.starts_with("https://")
    }

    /// Splits `http[s]://HOST:PORT[/NAME]`. The path may also be that of the HTTP API, `/v1/indexes/NAME`. The host and
    /// port are checked later, by [`Address::endpoint`].
    pub(crate) fn parse(url: &str) -> Result<Self> {
        let Some((scheme, rest)) = url.split_once("://").filter(|_| Self::is_url(url)) else {
            refuse!("{url:?} is not a URL such as http://127.0.0.1:7700/NAME");
        };
        let (host, path) = rest.split_once('/').unwrap_or((rest, ""));
        if host.contains('@') {
            refuse!("a URL takes no user or password; give the key as an option");
        }
        let path = path.strip_prefix("v1/indexes/").unwrap_or(path).trim_end_matches('/');
        let name = (!path.is_empty()).then(|| percent_decode_str(path).decode_utf8_lossy().into_owned());
        name.as_deref().map(check_name).transpose()?;
        Ok(Self { server: format!("{scheme}://{host}"), name })
    }

    /// The gRPC endpoint of the server, with a connect timeout and keep-alive pings. `tls` is called only for `https`.
    pub(crate) fn endpoint(&self, tls: impl FnOnce() -> Result<ClientTlsConfig>) -> Result<Endpoint> {
        let invalid = |error: tonic::transport::Error| {
            let cause = std::error::Error::source(&error).map_or(error.to_string(), ToString::to_string);
            Error::Invalid(format!("{:?} cannot be connected to: {cause}", self.server))
        };
        let endpoint = (Endpoint::from_shared(self.server.clone()).map_err(invalid)?)
            .connect_timeout(Duration::from_secs(5))
            .http2_keep_alive_interval(Duration::from_secs(10))
            .keep_alive_timeout(Duration::from_secs(10));
        if self.server.starts_with("https") { endpoint.tls_config(tls()?).map_err(invalid) } else { Ok(endpoint) }
    }
}
