//! Session descriptions (RFC 8866): what RTP packets do not say of themselves.

use std::path::Path;
use std::str::FromStr;

use super::Ssrc;
use crate::{DataSize, InputError, text};

const MAX_FILE: DataSize = DataSize::from_bytes(1 << 20);

/// The static payload types (RFC 3551, section 6). G.722's RTP clock is half its sampling rate.
const STATIC_FORMATS: [(u8, &str, u32); 24] = [
    (0, "pcmu", 8_000),
    (3, "gsm", 8_000),
    (4, "g723", 8_000),
    (5, "dvi4", 8_000),
    (6, "dvi4", 16_000),
    (7, "lpc", 8_000),
    (8, "pcma", 8_000),
    (9, "g722", 8_000),
    (10, "l16", 44_100),
    (11, "l16", 44_100),
    (12, "qcelp", 8_000),
    (13, "cn", 8_000),
    (14, "mpa", 90_000),
    (15, "g728", 8_000),
    (16, "dvi4", 11_025),
    (17, "dvi4", 22_050),
    (18, "g729", 8_000),
    (25, "celb", 90_000),
    (26, "jpeg", 90_000),
    (28, "nv", 90_000),
    (31, "h261", 90_000),
    (32, "mpv", 90_000),
    (33, "mp2t", 90_000),
    (34, "h263", 90_000),
];

/// The RTP media of one description.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Session {
    /// Its `m=` sections that carry RTP, in order.
    pub media: Vec<Media>,
}

/// One `m=` section.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Media {
    /// `audio`, `video` and so on.
    pub kind: String,
    /// The RTP port.
    pub port: u16,
    /// Whether the profile is SAVP or SAVPF.
    pub is_secure: bool,
    /// The payload types that have an `a=rtpmap` or are static.
    pub formats: Vec<Format>,
    /// The id and URI of each header extension (RFC 8285), those of the session level included.
    pub extensions: Vec<(u8, String)>,
    /// The sources that it names (RFC 5576).
    pub ssrcs: Vec<Ssrc>,
    /// The media and retransmission stream of each `a=ssrc-group:FID`.
    pub repairs: Vec<(Ssrc, Ssrc)>,
}

/// What a payload type stands for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Format {
    /// The payload type.
    pub payload_type: u8,
    /// The encoding's name, in lower case.
    pub name: String,
    /// RTP ticks a second. It is never zero.
    pub clock_rate: u32,
    /// The payload type that this one retransmits (`apt`, RFC 4588).
    pub repairs: Option<u8>,
}

impl Format {
    /// The format that RFC 3551 assigns to `payload_type`, if any.
    pub fn of_static(payload_type: u8) -> Option<Self> {
        let (_, name, clock_rate) = STATIC_FORMATS.iter().find(|row| row.0 == payload_type)?;
        Some(Self {
            payload_type,
            name: (*name).to_owned(),
            clock_rate: *clock_rate,
            repairs: None,
        })
    }
}

impl Session {
    /// Reads the SDP file at `path`.
    pub fn read(path: &Path) -> Result<Self, InputError> {
        Self::parse(&text::read(path, MAX_FILE)?, path)
    }

    /// Parses `text`, which is the file `path`. Lines that tell nothing of RTP are skipped.
    pub fn parse(text: &str, path: &Path) -> Result<Self, InputError> {
        let (mut session, mut sections) = (Media::default(), Vec::<Section>::new());
        for (line, number) in text.lines().map(str::trim).zip(1..) {
            let read = match (line.split_once('='), sections.last_mut()) {
                (Some(("m", value)), _) => {
                    Section::new(value, &session).map(|section| sections.push(section))
                }
                (Some(("a", value)), Some(section)) if section.is_rtp => section.add(value),
                (Some(("a", value)), None) => match value.strip_prefix("extmap:") {
                    Some(value) => session.add_extension(value),
                    None => Ok(()),
                },
                _ => Ok(()),
            };
            read.map_err(|cause| InputError::line(path, number, cause))?;
        }
        let sections = sections.into_iter().filter(|section| section.is_rtp);
        let media: Vec<_> = sections.map(Section::finish).collect();
        if media.is_empty() {
            let cause = "no `m=` line describes RTP media; is this an SDP file?";
            return Err(InputError::file(path, cause));
        }
        Ok(Self { media })
    }
}

impl Media {
    fn add_extension(&mut self, value: &str) -> Result<(), String> {
        let mut words = value.split_whitespace();
        let (Some(id), Some(uri)) = (words.next(), words.next()) else {
            return Err("write `a=extmap:ID URI`".into());
        };
        let id: u16 = number(id.split('/').next().unwrap_or(id), "an extension id")?;
        // An offer may use ids from 4096 for the answer to choose among. They never reach the wire.
        if let Ok(id) = u8::try_from(id) {
            self.extensions.retain(|(other, _)| *other != id);
            self.extensions.push((id, uri.to_owned()));
        }
        Ok(())
    }
}

/// A section that is being read.
struct Section {
    media: Media,
    is_rtp: bool,
    /// Each `apt`, which may come before the `a=rtpmap` of its payload type.
    associations: Vec<(u8, u8)>,
}

impl Section {
    fn new(value: &str, session: &Media) -> Result<Self, String> {
        let words: Vec<_> = value.split_whitespace().collect();
        let [kind, port, protocol, formats @ ..] = &words[..] else {
            return Err("write `m=MEDIA PORT PROTOCOL FORMAT...`".into());
        };
        let protocol = protocol.to_ascii_uppercase();
        let is_rtp = protocol.split('/').any(|part| part == "RTP");
        let mut media = Media {
            kind: kind.to_ascii_lowercase(),
            port: number(port.split('/').next().unwrap_or(port), "a port")?,
            is_secure: protocol.contains("SAVP"),
            ..session.clone()
        };
        for format in formats.iter().filter(|_| is_rtp) {
            let format = Format::of_static(payload_type(format)?);
            media.formats.extend(format);
        }
        Ok(Self {
            media,
            is_rtp,
            associations: Vec::new(),
        })
    }

    fn add(&mut self, attribute: &str) -> Result<(), String> {
        let (name, value) = attribute.split_once(':').unwrap_or((attribute, ""));
        let value = value.trim();
        let (first, rest) = value.split_once([' ', '\t']).unwrap_or((value, ""));
        match name {
            "extmap" => self.media.add_extension(value)?,
            "rtpmap" => {
                let mut parts = rest.trim().split('/');
                let (Some(name), Some(rate)) = (parts.next(), parts.next()) else {
                    return Err("write `a=rtpmap:TYPE NAME/CLOCK_RATE`".into());
                };
                let format = Format {
                    payload_type: payload_type(first)?,
                    name: name.to_ascii_lowercase(),
                    clock_rate: number::<std::num::NonZeroU32>(rate, "a clock rate")?.get(),
                    repairs: None,
                };
                let formats = &mut self.media.formats;
                formats.retain(|other| other.payload_type != format.payload_type);
                formats.push(format);
            }
            "fmtp" => {
                let mut parameters = rest.split(';').map(str::trim);
                if let Some(original) = parameters.find_map(|text| text.strip_prefix("apt=")) {
                    let pair = (payload_type(first)?, payload_type(original)?);
                    self.associations.push(pair);
                }
            }
            "ssrc" => {
                let ssrc = source(first)?;
                if !self.media.ssrcs.contains(&ssrc) {
                    self.media.ssrcs.push(ssrc);
                }
            }
            "ssrc-group" if first.eq_ignore_ascii_case("FID") => {
                if let [media, repair, ..] = rest.split_whitespace().collect::<Vec<_>>()[..] {
                    self.media.repairs.push((source(media)?, source(repair)?));
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn finish(mut self) -> Media {
        for format in &mut self.media.formats {
            let mut pairs = self.associations.iter();
            let pair = pairs.find(|(repair, _)| *repair == format.payload_type);
            format.repairs = pair.map(|(_, original)| *original);
        }
        self.media
    }
}

fn number<T: FromStr>(text: &str, what: &str) -> Result<T, String> {
    text.parse().map_err(|_| format!("`{text}` is not {what}"))
}

fn payload_type(text: &str) -> Result<u8, String> {
    let value = text.parse().ok().filter(|value| *value < 128);
    value.ok_or_else(|| format!("`{text}` is not a payload type, 0 to 127"))
}

/// ffmpeg writes an SSRC as a signed number.
fn source(text: &str) -> Result<Ssrc, String> {
    let signed = |_| number(text, "an SSRC").map(i32::cast_unsigned);
    text.parse().or_else(signed).map(Ssrc)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Session, String> {
        Session::parse(text, "x.sdp".as_ref()).map_err(|error| error.to_string())
    }

    #[test]
    fn a_bundle_gives_its_formats_extensions_and_sources() {
        let text = "v=0\r\na=extmap:3/sendonly urn:a\r\nm=audio 5004 RTP/AVP 0 111\r\n\
            a=rtpmap:111 OPUS/48000/2\r\nm=application 9 UDP/DTLS/SCTP webrtc-datachannel\r\n\
            m=video 9 UDP/TLS/RTP/SAVPF 96 97\r\na=fmtp:97 rtx-time=5; apt=96\r\n\
            a=rtpmap:97 rtx/90000\r\na=extmap:20 urn:b\r\na=ssrc-group:FID 1 2\r\n\
            a=ssrc:1 cname:x\r\na=ssrc:1 msid:y\r\n";
        let [audio, video] = &parse(text).unwrap().media[..] else {
            panic!("two sections carry RTP");
        };
        let formats = audio.formats.iter().map(|f| (&*f.name, f.clock_rate));
        assert_eq!(Vec::from_iter(formats), [("pcmu", 8_000), ("opus", 48_000)]);
        assert_eq!((audio.is_secure, video.is_secure), (false, true));
        assert_eq!(video.formats[0].repairs, Some(96));
        assert_eq!(
            video.extensions,
            [(3, "urn:a".into()), (20, "urn:b".into())]
        );
        assert_eq!(video.ssrcs, [Ssrc(1)]);
        assert_eq!(video.repairs, [(Ssrc(1), Ssrc(2))]);
    }

    #[test]
    fn an_error_names_its_line_and_cause() {
        let error = parse("v=0\nm=audio 1 RTP/AVP 96\na=rtpmap:96 opus/0").unwrap_err();
        assert_eq!(error, "x.sdp:3: `0` is not a clock rate");
        assert!(parse("hello").unwrap_err().contains("no `m=` line"));
    }
}
