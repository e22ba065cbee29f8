//! rustls set-up for both directions.

use std::{io, path::Path, sync::Arc};

use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject},
};
use tokio_rustls::TlsConnector;

use super::stream::Stream;

fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

/// Reads the certificates of a PEM file. The error names the file.
pub fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let chain =
        CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    match chain {
        Ok(chain) if chain.is_empty() => {
            Err(format!("{} holds no PEM certificate", file.display()))
        }
        chain => chain.map_err(|error| format!("cannot read {}: {error}", file.display())),
    }
}

/// The settings of a TLS listener that offers HTTP/2 and HTTP/1.1.
pub fn server(cert_file: &Path, key_file: &Path) -> Result<Arc<ServerConfig>, String> {
    let chain = certificates(cert_file)?;
    let key = PrivateKeyDer::from_pem_file(key_file).map_err(|error| {
        format!(
            "cannot read a PEM private key from {}: {error}",
            key_file.display()
        )
    })?;
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?
        .with_no_client_auth()
        .with_single_cert(chain, key)
        .map_err(|error| {
            format!(
                "{} and {} are not a pair: {error}",
                cert_file.display(),
                key_file.display()
            )
        })?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Arc::new(config))
}

/// Trusts the system's authorities and the given ones.
pub fn connector(extra: &[CertificateDer<'static>]) -> TlsConnector {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots.add_parsable_certificates(extra.iter().cloned());
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    Arc::new(
        builder
            .expect("the provider supports the default versions")
            .with_root_certificates(roots)
            .with_no_client_auth(),
    )
    .into()
}

/// Starts TLS on a connection, and checks that the server is `host`.
pub async fn connect(connector: &TlsConnector, host: &str, stream: Stream) -> io::Result<Stream> {
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    Ok(Stream::Tls(Box::new(
        connector.connect(name, stream).await?.into(),
    )))
}
