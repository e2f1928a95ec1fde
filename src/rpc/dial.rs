//! Where a server or an index is, and the channel to it.

use std::time::Duration;

use percent_encoding::percent_decode_str;
use tonic::transport::{ClientTlsConfig, Endpoint};

use crate::error::{Code, Error, Result, refuse};

const LONGEST_NAME: usize = 200;

/// Refuses a name that could not be that of a folder, plainly inside the data folder.
pub(crate) fn check_name(name: &str) -> Result<()> {
    if name.len() > LONGEST_NAME {
        refuse!("an index's name has at most {LONGEST_NAME} bytes, and this one has {}", name.len());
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

/// A URL, parted into its server and the name after that.
pub(crate) struct Address {
    pub(crate) server: String,
    pub(crate) name: Option<String>,
}

impl Address {
    pub(crate) fn is_url(text: &str) -> bool {
        text.starts_with("http://") || text.starts_with("https://")
    }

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

    /// `tls` is asked for only if the scheme needs it.
    pub(crate) fn endpoint(&self, tls: impl FnOnce() -> Result<ClientTlsConfig>) -> Result<Endpoint> {
        let unfit = |error: tonic::transport::Error| {
            let cause = std::error::Error::source(&error).map_or(error.to_string(), ToString::to_string);
            Error::Invalid(format!("{:?} cannot be connected to: {cause}", self.server))
        };
        let endpoint = (Endpoint::from_shared(self.server.clone()).map_err(unfit)?)
            .connect_timeout(Duration::from_secs(5))
            .http2_keep_alive_interval(Duration::from_secs(10))
            .keep_alive_timeout(Duration::from_secs(10));
        if self.server.starts_with("https") { endpoint.tls_config(tls()?).map_err(unfit) } else { Ok(endpoint) }
    }
}
