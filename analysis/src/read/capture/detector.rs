//! Telling RTP from other datagrams, without being told its ports. Live and stored captures share this.
//!
//! A quarter of all random datagrams have RTP's version. A source is validated only when one of its
//! packets follows another in sequence, as in RFC 3550's appendix A.1.

use std::collections::HashMap;
use std::hash::Hash;

use rtpbed_common::wire::Sequence;

use crate::read::limits::MAX_STREAMS;

/// A packet follows another if its number is higher by at most this.
const MAX_STEP: u16 = 100;

/// What may be an RTP source, with the `State` that the capture keeps of it.
#[derive(Debug)]
pub(super) struct Source<Key, State> {
    pub(super) key: Key,
    pub(super) state: State,
    pub(super) is_validated: bool,
    last: Sequence,
}

/// A source would have been validated beyond [`MAX_STREAMS`].
#[derive(Debug)]
pub(super) struct TooManyStreams;

/// The sources in a capture, which `Key` tells apart.
#[derive(Debug)]
pub(super) struct RtpDetector<Key, State> {
    /// In the order of their first packets.
    sources: Vec<Source<Key, State>>,
    places: HashMap<Key, usize>,
    /// The source of the last packet, which spares most packets the hashing.
    latest: usize,
    validated: usize,
    capacity: usize,
}

impl<Key: Copy + Eq + Hash, State> RtpDetector<Key, State> {
    /// A detector that forgets the sources on probation whenever it has `capacity` sources in all.
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            sources: Vec::new(),
            places: HashMap::new(),
            latest: 0,
            validated: 0,
            capacity,
        }
    }

    /// Takes a packet's sequence number, and gives its source. A new source starts with the state `fresh`.
    pub(super) fn observe(
        &mut self,
        key: Key,
        sequence: Sequence,
        fresh: impl FnOnce() -> State,
    ) -> Result<&mut Source<Key, State>, TooManyStreams> {
        if self
            .sources
            .get(self.latest)
            .is_none_or(|source| source.key != key)
        {
            self.latest = match self.places.get(&key) {
                Some(&at) => at,
                None => self.insert(Source {
                    key,
                    state: fresh(),
                    is_validated: false,
                    last: sequence,
                }),
            };
        }
        let source = &mut self.sources[self.latest];
        let step = sequence.0.wrapping_sub(source.last.0);
        source.last = sequence;
        if !source.is_validated && (1..=MAX_STEP).contains(&step) {
            if self.validated == MAX_STREAMS {
                return Err(TooManyStreams);
            }
            source.is_validated = true;
            self.validated += 1;
        }
        Ok(source)
    }

    fn insert(&mut self, source: Source<Key, State>) -> usize {
        if self.sources.len() >= self.capacity {
            self.sources.retain(|source| source.is_validated);
            let places = self.sources.iter().enumerate();
            self.places = places.map(|(at, source)| (source.key, at)).collect();
        }
        self.places.insert(source.key, self.sources.len());
        self.sources.push(source);
        self.sources.len() - 1
    }

    /// The sources that it still has, validated or not, in the order of their first packets.
    pub(super) fn into_sources(self) -> Vec<Source<Key, State>> {
        self.sources
    }
}
