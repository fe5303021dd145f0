//! The certificates that QUIC cannot do without: the receiver's, and how a sender comes to trust it.

use std::fmt;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use quinn_proto::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn_proto::rustls::client::WebPkiServerVerifier;
use quinn_proto::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use quinn_proto::rustls::crypto::{CryptoProvider, verify_tls13_signature};
use quinn_proto::rustls::pki_types::pem::PemObject;
use quinn_proto::rustls::pki_types::{
    CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer, ServerName, UnixTime,
};
use quinn_proto::rustls::{self, DigitallySignedStruct, RootCertStore, SignatureScheme};
use quinn_proto::{ClientConfig, ServerConfig};
use rtpbed_common::{DataSize, InputError, text};

/// The name in our certificates.
pub const SERVER_NAME: &str = "rtpbed";
const MAX_PEM: DataSize = DataSize::from_bytes(4_000_000);

/// The provider that quinn takes for itself. It is deprecated for having no post-quantum key exchange.
#[allow(deprecated)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// A server with a new certificate, and a client that trusts that one alone.
pub fn pair() -> crate::Result<(ServerConfig, ClientConfig)> {
    let Identity { chain, key } = Identity::generate()?;
    let mut roots = RootCertStore::empty();
    roots.add(chain[0].clone())?;
    Ok((
        ServerConfig::with_single_cert(chain, key)?,
        ClientConfig::with_root_certificates(Arc::new(roots))?,
    ))
}

/// The SHA-256 digest of a certificate.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fingerprint([u8; 32]);

impl Fingerprint {
    fn of(certificate: &CertificateDer<'_>) -> Self {
        let mut bytes = [0; 32];
        bytes.copy_from_slice(ring::digest::digest(&ring::digest::SHA256, certificate).as_ref());
        Self(bytes)
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl FromStr for Fingerprint {
    type Err = &'static str;

    /// Also reads it with colons and a label, as OpenSSL and SDP write it.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const WRONG: &str = "a fingerprint is the 64 hex digits of a SHA-256 digest";
        let digits = text.trim().rsplit(['=', ' ']).next().unwrap_or_default();
        let digits = digits.strip_prefix("sha256:").unwrap_or(digits).chars();
        let digits = digits.filter(|c| *c != ':').map(|c| c.to_digit(16));
        let digits = digits.collect::<Option<Vec<u32>>>().ok_or(WRONG)?;
        let digits = <[u32; 64]>::try_from(digits).map_err(|_| WRONG)?;
        let byte = |at: usize| (digits[2 * at] << 4 | digits[2 * at + 1]) as u8;
        Ok(Self(std::array::from_fn(byte)))
    }
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, InputError> {
    let text = text::read(path, MAX_PEM)?;
    match CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        Ok(_) => Err(InputError::file(path, "it holds no PEM certificate")),
        Err(error) => Err(InputError::file(
            path,
            format!("its PEM is damaged: {error}"),
        )),
    }
}

/// A receiver's certificate, with those that vouch for it, and its key.
pub struct Identity {
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
}

impl Identity {
    /// A new one. Ed25519 signatures and a set serial number keep the handshake's size the same from run to run.
    pub fn generate() -> crate::Result<Self> {
        let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
        let mut parameters = rcgen::CertificateParams::new([SERVER_NAME.to_owned()])?;
        parameters.serial_number = Some(1.into());
        Ok(Self {
            chain: vec![parameters.self_signed(&key)?.der().clone()],
            key: PrivatePkcs8KeyDer::from(key.serialize_der()).into(),
        })
    }

    /// Reads two PEM files, which may be the same.
    pub fn read(certificate: &Path, key_file: &Path) -> Result<Self, InputError> {
        let chain = read_certificates(certificate)?;
        let no_key = |_| InputError::file(key_file, "it holds no unencrypted PEM private key");
        let text = text::read(key_file, MAX_PEM)?;
        let key = PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(no_key)?;
        let identity = Self { chain, key };
        match identity.server(b"") {
            Ok(_) => Ok(identity),
            Err(error) => {
                let cause = format!("it cannot be used with {}: {error}", certificate.display());
                Err(InputError::file(key_file, cause))
            }
        }
    }

    /// That of its own certificate.
    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(&self.chain[0])
    }

    /// A server of the application protocol `alpn`.
    pub fn server(&self, alpn: &[u8]) -> crate::Result<ServerConfig> {
        let mut tls = rustls::ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_no_client_auth()
            .with_single_cert(self.chain.clone(), self.key.clone_key())?;
        tls.alpn_protocols = vec![alpn.to_vec()];
        tls.send_tls13_tickets = 0;
        let tls = QuicServerConfig::try_from(tls)?;
        Ok(ServerConfig::with_crypto(Arc::new(tls)))
    }
}

/// Which receiver's certificate a sender accepts.
#[derive(Debug)]
pub enum Trust {
    /// The one with this fingerprint.
    Pinned(Fingerprint),
    /// One of these itself, or one that they have signed for the receiver's name.
    Listed(Vec<CertificateDer<'static>>, Arc<WebPkiServerVerifier>),
    /// Every one.
    Any,
}

impl Trust {
    /// Reads a PEM file of certificates.
    pub fn read(path: &Path) -> Result<Self, InputError> {
        let (listed, mut roots) = (read_certificates(path)?, RootCertStore::empty());
        roots.add_parsable_certificates(listed.iter().cloned());
        let verifier = WebPkiServerVerifier::builder_with_provider(roots.into(), provider());
        let unusable = |_| InputError::file(path, "none of its certificates can be read");
        Ok(Self::Listed(listed, verifier.build().map_err(unusable)?))
    }

    /// A client of the application protocol `alpn`.
    pub fn client(self, alpn: &[u8]) -> crate::Result<ClientConfig> {
        let mut tls = rustls::ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(self))
            .with_no_client_auth();
        tls.alpn_protocols = vec![alpn.to_vec()];
        Ok(ClientConfig::new(Arc::new(QuicClientConfig::try_from(
            tls,
        )?)))
    }
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let found = Fingerprint::of(certificate);
        match self {
            Self::Pinned(pinned) if *pinned != found => Err(rustls::Error::General(format!(
                "the receiver's certificate has the fingerprint {found}, not {pinned}"
            ))),
            Self::Listed(listed, verifier) if !listed.contains(certificate) => {
                verifier.verify_server_cert(certificate, intermediates, name, ocsp, now)
            }
            _ => Ok(ServerCertVerified::assertion()),
        }
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
    }

    /// Whatever is trusted, the receiver must prove that it has its certificate's key.
    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let algorithms = provider().signature_verification_algorithms;
        verify_tls13_signature(message, certificate, signature, &algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        provider()
            .signature_verification_algorithms
            .supported_schemes()
    }
}
