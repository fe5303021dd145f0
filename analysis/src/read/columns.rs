//! The columns of a packet log, as its header names them.

use super::fields::Fields;

/// RFC 8868's columns, in its order.
const NAMES: [&str; 7] = [
    "time",
    "payload type",
    "SSRC",
    "sequence number",
    "RTP timestamp",
    "marker",
    "payload size",
];
const TIME: usize = 0;
const PAYLOAD_TYPE: usize = 1;
const SSRC: usize = 2;
const SEQUENCE: usize = 3;
const TIMESTAMP: usize = 4;
const MARKER: usize = 5;
const SIZE: usize = 6;

/// Wireshark's lengths that are not the payload's, best first, with the headers in each and what that assumes.
const GROSS_SIZES: [(&str, u16, &str); 3] = [
    ("udplength", 20, "UDP and RTP"),
    ("iplen", 40, "IPv4, UDP and RTP"),
    ("framelen", 54, "Ethernet, IPv4, UDP and RTP"),
];

/// Where each of RFC 8868's columns is in a file.
#[derive(Debug, Clone, Copy)]
pub(super) struct Columns {
    places: [Option<usize>; 7],
    /// The bytes of headers in each size.
    pub(super) headers: u16,
}

fn plain(name: &str) -> String {
    name.to_lowercase()
        .replace(|c: char| !c.is_alphanumeric(), "")
}

/// Refuses the header of a file that Wireshark exported from its list of packets.
pub(super) fn refuse_packet_list(line: &str) -> Result<(), String> {
    let names = Vec::from_iter(Fields::split(line, 3).all().iter().map(|name| plain(name)));
    match ["protocol", "info"].iter().all(|wanted| names.iter().any(|name| name == wanted)) {
        true => Err("this is Wireshark's list of packets, which lacks RTP's fields; give the capture itself, or export \
            frame.time_epoch, rtp.p_type, rtp.ssrc, rtp.seq, rtp.timestamp, rtp.marker and udp.length with `tshark -T fields -E header=y`".into()),
        false => Ok(()),
    }
}

impl Columns {
    /// The columns that `line` names, and a warning if its sizes are not the payload's. `None` means RFC 8868's order.
    pub(super) fn named(line: &str) -> Result<Option<(Self, Option<String>)>, String> {
        let fields = Fields::split(line, 5);
        let names = Vec::from_iter(fields.all().iter().map(|name| plain(name)));
        // Among spaces, a name such as `payload type` is two fields, and the places mean nothing.
        if ["payload", "rtp", "sequence"]
            .iter()
            .any(|word| names.iter().any(|name| name == word))
            && !line.contains(['\t', ',', ';'])
        {
            return Ok(None);
        }
        let find = |fits: &dyn Fn(&str) -> bool| names.iter().position(|name| fits(name));
        let has = |name: &str, words: &[&str]| words.iter().any(|word| name.contains(word));
        let is_stamp =
            |name: &str| name == "ts" || name.ends_with("rtpts") || name.contains("stamp");
        let mut places = [None; 7];
        places[TIMESTAMP] =
            find(&|name| name.contains("rtp") && (is_stamp(name) || name.contains("time")))
                .or_else(|| names.iter().rposition(|name| is_stamp(name)));
        places[TIME] = (0..names.len()).find(|at| {
            Some(*at) != places[TIMESTAMP]
                && (has(&names[*at], &["time", "epoch", "arrival"]) || is_stamp(&names[*at]))
        });
        places[PAYLOAD_TYPE] = find(&|name| name == "pt" || name.contains("type"));
        places[SSRC] = find(&|name| name.contains("ssrc"));
        places[SEQUENCE] =
            find(&|name| name.contains("seq") && !has(name, &["ext", "transport", "twcc"]));
        places[MARKER] = find(&|name| name == "m" || name.contains("mark"));
        let is_gross = |name: &str| GROSS_SIZES.iter().any(|(gross, ..)| *gross == name);
        let is_size = |name: &str| {
            !is_gross(name) && (name == "payload" || has(name, &["size", "bytes", "len"]))
        };
        places[SIZE] =
            find(&|name| is_size(name) && name.contains("payload")).or_else(|| find(&is_size));
        let gross = GROSS_SIZES
            .iter()
            .find_map(|(gross, headers, what)| {
                Some((find(&|name| name == *gross)?, *headers, what))
            })
            .filter(|_| places[SIZE].is_none());
        places[SIZE] = places[SIZE].or(gross.map(|(place, ..)| place));

        let is_in_order = places
            .iter()
            .enumerate()
            .all(|(at, place)| place.is_none_or(|place| place == at));
        if is_in_order && names.len() >= NAMES.len() {
            places = std::array::from_fn(Some);
        } else if let Some(lacking) = [TIME, SSRC, SEQUENCE, TIMESTAMP, SIZE]
            .into_iter()
            .find(|column| places[*column].is_none())
        {
            return Err(format!(
                "the header's columns are not in RFC 8868's order ({}), and none is the {}",
                NAMES.join(", "),
                NAMES[lacking]
            ));
        }
        let warning = gross.map(|(place, headers, what)| {
            format!("`{}` is not the payload's size; {headers} bytes of {what} headers are taken off, and any header extension or SRTP tag counts as payload", fields.all()[place])
        });
        Ok(Some((
            Self {
                places,
                headers: gross.map_or(0, |(_, headers, _)| headers),
            },
            warning,
        )))
    }

    /// The fields of a row in RFC 8868's order. A payload type or a marker that the file lacks is 0.
    pub(super) fn arrange<'a>(&self, row: &'a str) -> Fields<'a> {
        let fields = Fields::split(
            row,
            self.places
                .iter()
                .flatten()
                .max()
                .map_or(0, |last| last + 1),
        );
        let field = |place: &Option<usize>| {
            place.map_or(Some("0"), |place| fields.all().get(place).copied())
        };
        Fields::of(self.places.iter().map_while(field))
    }
}
