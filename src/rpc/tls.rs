//! TLS configuration for servers and clients, read from PEM files.

use std::path::Path;
use std::sync::Arc;

use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig, crypto};
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use crate::error::{At, Error, Result, printable, refuse};

/// The cryptography library that rustls uses.
#[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds in a fraction of the other's time")]
pub(crate) fn provider() -> crypto::CryptoProvider {
    crypto::ring::default_provider()
}

fn invalid_file(path: &Path, error: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("{}: this will not do for TLS: {error}", printable(path)))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&std::fs::read(path).at(path)?).collect();
    found.ok().filter(|found| !found.is_empty()).ok_or_else(|| invalid_file(path, "it holds no PEM certificate"))
}

/// The TLS acceptor for `identity`, which is a certificate chain and its private key, or `None` if TLS is not
/// configured. With `client_ca`, clients must present a certificate that this authority signed (mutual TLS).
pub(crate) fn server_tls(
    identity: (Option<&Path>, Option<&Path>),
    client_ca: Option<&Path>,
) -> Result<Option<TlsAcceptor>> {
    let (chain, key) = match identity {
        (Some(chain), Some(key)) => (chain, key),
        (None, None) if client_ca.is_none() => return Ok(None),
        _ => refuse!("TLS needs both a certificate and its key"),
    };
    let provider = Arc::new(provider());
    let builder = ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
    let builder = builder.expect("ring has the default versions");
    let builder = match client_ca {
        None => builder.with_no_client_auth(),
        Some(path) => {
            let mut roots = RootCertStore::empty();
            certificates(path)?
                .into_iter()
                .try_for_each(|root| roots.add(root))
                .map_err(|error| invalid_file(path, error))?;
            let verifier = WebPkiClientVerifier::builder_with_provider(Arc::new(roots), provider).build();
            builder.with_client_cert_verifier(verifier.map_err(|error| invalid_file(path, error))?)
        }
    };
    let secret = PrivateKeyDer::from_pem_slice(&std::fs::read(key).at(key)?)
        .map_err(|_| invalid_file(key, "it holds no PEM private key"))?;
    let mut config =
        builder.with_single_cert(certificates(chain)?, secret).map_err(|error| invalid_file(key, error))?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Some(Arc::new(config).into()))
}

/// A client's TLS configuration. It trusts `ca`, or else the system's authorities. It presents `identity`, a
/// certificate chain and its private key, to a server that asks for one.
pub(crate) fn client_tls(ca: Option<&Path>, identity: Option<(&Path, &Path)>) -> Result<ClientTlsConfig> {
    let read = |path: &Path| std::fs::read(path).at(path);
    let config = match ca {
        Some(path) => {
            ClientTlsConfig::new().ca_certificate(Certificate::from_pem(certificates(path).and_then(|_| read(path))?))
        }
        None => ClientTlsConfig::new().with_native_roots(),
    };
    identity
        .into_iter()
        .try_fold(config, |config, (chain, key)| Ok(config.identity(Identity::from_pem(read(chain)?, read(key)?))))
}
