//! RTP over QUIC, and transfers over QUIC as cross traffic. Both are sans-I/O, on the core of quinn.
//!
//! This crate is an inner part of `rtpbed`. Only what that crate re-exports is a stable interface.

pub mod crypto;
mod host;
pub mod rtp;
pub mod transfers;

use quinn_proto::crypto::rustls::NoInitialCipherSuite;
use quinn_proto::rustls::{self, client::VerifierBuilderError};
use quinn_proto::{ConfigError, VarIntBoundsExceeded};

pub use host::{Application, Host, Peer};

/// Why an end of a QUIC flow could not be set up.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A certificate could not be made.
    #[error(transparent)]
    Certificate(#[from] rcgen::Error),
    /// TLS refused a certificate or a key.
    #[error(transparent)]
    Tls(#[from] rustls::Error),
    /// There was no certificate to trust.
    #[error(transparent)]
    Verifier(#[from] VerifierBuilderError),
    /// TLS lacks the cipher suite that QUIC begins with.
    #[error(transparent)]
    CipherSuite(#[from] NoInitialCipherSuite),
    /// quinn refused a setting.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// A setting is too large for QUIC's integers.
    #[error(transparent)]
    Bounds(#[from] VarIntBoundsExceeded),
}

type Result<T, E = Error> = std::result::Result<T, E>;
