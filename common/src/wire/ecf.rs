//! The probe by which a P-AQM router tells a source how to change its rate. It is our own format.
//!
//! It is an RTCP APP packet named `RECF`, sent by itself. Routers lower its `change`, and the receiver sends it
//! back as one named `RECR`, which routers leave alone. The complement of `change` follows it, so that a router
//! need not touch the UDP checksum.

use bytes::Bytes;

use super::Ssrc;
use crate::Bitrate;

/// The length of a probe.
pub const LENGTH: usize = 24;
const HEADER: [u8; 4] = [0x80, 204, 0, 5];
const OUTWARD: [u8; 4] = *b"RECF";
const HOMEWARD: [u8; 4] = *b"RECR";
const NO_ADVICE: i32 = i32::MAX;

/// One probe, on its way out or back.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Probe {
    /// The stream that sent it.
    pub ssrc: Ssrc,
    /// Whether the receiver has turned it round.
    pub returning: bool,
    bps: u32,
    change: i32,
}

impl Probe {
    /// The probe of a source whose target is `rate`.
    pub fn new(ssrc: Ssrc, rate: Bitrate) -> Self {
        Self {
            ssrc,
            returning: false,
            bps: rate.bps() as u32,
            change: NO_ADVICE,
        }
    }

    /// The source's target.
    pub fn rate(self) -> Bitrate {
        Bitrate::from_bps(self.bps.into())
    }

    /// The change of rate that the strictest router asks for, in bit/s each second, if it met a router.
    pub fn change(self) -> Option<f64> {
        (self.change != NO_ADVICE).then_some(self.change.into())
    }

    /// The probe after a router that asks for `change`.
    pub fn advised(self, change: f64) -> Self {
        let change = self.change.min(change as i32).min(NO_ADVICE - 1);
        Self { change, ..self }
    }

    /// What a receiver sends back if `datagram` is a probe on its way out.
    pub fn answer(datagram: &[u8]) -> Option<Self> {
        let probe = Self::parse(datagram).filter(|probe| !probe.returning)?;
        Some(Self {
            returning: true,
            ..probe
        })
    }

    /// Reads a UDP payload, if it is a probe.
    pub fn parse(datagram: &[u8]) -> Option<Self> {
        let (&[HEADER, ssrc, name @ (OUTWARD | HOMEWARD), bps, change, _], []) =
            datagram.as_chunks()
        else {
            return None;
        };
        Some(Self {
            ssrc: Ssrc(u32::from_be_bytes(ssrc)),
            returning: name == HOMEWARD,
            bps: u32::from_be_bytes(bps),
            change: i32::from_be_bytes(change),
        })
    }

    /// The probe as a UDP payload.
    pub fn to_bytes(self) -> Bytes {
        let name = if self.returning { HOMEWARD } else { OUTWARD };
        let (ssrc, bps) = (self.ssrc.0.to_be_bytes(), self.bps.to_be_bytes());
        let [change, complement] = [self.change, !self.change].map(i32::to_be_bytes);
        [HEADER, ssrc, name, bps, change, complement]
            .concat()
            .into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_strictest_advice_comes_back_and_the_checksum_holds() {
        let sum = |probe: Probe| {
            let bytes = probe.to_bytes();
            let words = bytes.as_chunks().0.iter();
            words
                .map(|w| u32::from(u16::from_be_bytes(*w)))
                .sum::<u32>()
                % 0xffff
        };
        let sent = Probe::new(Ssrc(7), Bitrate::from_kbps(600.0));
        let advised = sent.advised(-20_000.0).advised(5_000.0);
        assert_eq!((sent.change(), sum(sent)), (None, sum(advised)));
        let back = Probe::answer(&advised.to_bytes()).unwrap().to_bytes();
        assert_eq!(Probe::parse(&back).unwrap().change(), Some(-20_000.0));
        assert_eq!(Probe::answer(&back), None);
    }
}
