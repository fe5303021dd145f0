//! The certificates that QUIC cannot do without.

use std::sync::Arc;

use quinn_proto::rustls::RootCertStore;
use quinn_proto::rustls::pki_types::PrivatePkcs8KeyDer;
use quinn_proto::{ClientConfig, ServerConfig};

/// The name in our certificates.
pub(super) const SERVER_NAME: &str = "rtpbed";

/// A server with a new certificate, and a client that trusts that one alone.
///
/// Ed25519 signatures and a set serial number keep the handshake's size the same from run to run.
pub(crate) fn pair() -> anyhow::Result<(ServerConfig, ClientConfig)> {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
    let mut parameters = rcgen::CertificateParams::new([SERVER_NAME.to_owned()])?;
    parameters.serial_number = Some(1.into());
    let certificate = parameters.self_signed(&key)?.der().clone();
    let mut roots = RootCertStore::empty();
    roots.add(certificate.clone())?;
    let key = PrivatePkcs8KeyDer::from(key.serialize_der());
    let server = ServerConfig::with_single_cert(vec![certificate], key.into())?;
    Ok((
        server,
        ClientConfig::with_root_certificates(Arc::new(roots))?,
    ))
}
