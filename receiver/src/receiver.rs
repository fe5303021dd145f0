//! The receiver's state machine: it tells senders from strangers, and gives each datagram to its sender's streams.

#[cfg(test)]
mod foreign_tests;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use rand::RngExt;
use rtpbed_common::endpoint::{Datagram, Endpoint};
use rtpbed_common::record::{Journal, RECEIVED_LOG, Status};
use rtpbed_common::wire::ecf::Probe;
use rtpbed_common::wire::receiver_params::{Announcement, ReceiverParams};
use rtpbed_common::wire::rtcp::{self, Message, Reading};
use rtpbed_common::wire::{Packet, Ssrc};
use rtpbed_common::{DataSize, Ratio, Seed, Timestamp};

use crate::bundle::Bundle;
use crate::feedback::Reporter;
use crate::payloads::Payloads;
use crate::remote::{Arrived, Remote, Tally, misreading, withholding};
use crate::return_path::RtcpRoute;
use crate::signalling::Signalling;
use crate::stream::{Identity, Stream};

const MAX_STREAMS: usize = 1_024;
const MAX_ON_PROBATION: usize = 256;
/// How near in sequence a second packet must be to show that the first was RTP.
const PROBATION_SPAN: u16 = 1_000;
/// A sender that has been silent for this long is forgotten (RFC 3550, section 6.3.5: five intervals of 5 s).
const TIMEOUT: Duration = Duration::from_secs(25);
/// How long a lost packet is asked for where SDP has signalled retransmission.
const REPAIR_WINDOW: Duration = Duration::from_millis(400);

/// Gives another thread the counts of each sender that comes.
pub type Tallies = mpsc::Receiver<Arc<Mutex<Tally>>>;

/// Receives any number of RTP streams on one socket.
///
/// A stream counts from its first packet once a second one, or a canonical name, has confirmed it
/// (RFC 3550, section 6.2.1).
#[derive(Debug)]
pub struct Receiver {
    identity: Identity,
    defaults: ReceiverParams,
    signalling: Arc<Signalling>,
    route: RtcpRoute,
    timeout: Duration,
    /// The streams that need no confirmation. Several are a group.
    expected: Vec<Announcement>,
    /// The FEC and padding streams that were last announced by RTCP.
    announced: [Option<Ssrc>; 2],
    feedback_phase: Ratio,
    remotes: BTreeMap<SocketAddr, Remote>,
    streams: usize,
    max_senders: usize,
    /// How many senders there have been.
    comers: u64,
    /// Senders that have gone, until their records are taken. `None` unless records are kept apart.
    gone: Option<Vec<Remote>>,
    watcher: Option<mpsc::SyncSender<Arc<Mutex<Tally>>>>,
    /// The first packets of what may be streams. Much junk parses as RTP, but does not come in sequence.
    probation: VecDeque<Arrived>,
    /// RRTR requests, each with its arrival.
    rrtr_requests: VecDeque<(SocketAddr, Timestamp, Reading)>,
    outgoing: VecDeque<Datagram>,
    /// No stream has anything due before this.
    due: Timestamp,
    ignored: u64,
    turned_away: u64,
    withheld: u64,
    misread: bool,
    closed: bool,
    journal: Journal,
}

impl Receiver {
    /// A receiver that follows `defaults` wherever a sender sets no parameter of its own.
    pub fn new(defaults: ReceiverParams, seed: Seed) -> Self {
        let mut rng = seed.rng("receiver");
        let (ssrc, cname) = (Ssrc(rng.random()), rtcp::random_cname(&mut rng));
        Self {
            identity: Identity { ssrc, cname, rng },
            defaults,
            signalling: Arc::default(),
            route: RtcpRoute::default(),
            timeout: TIMEOUT,
            expected: Vec::new(),
            announced: [None; 2],
            feedback_phase: Ratio::ZERO,
            remotes: BTreeMap::new(),
            streams: 0,
            max_senders: MAX_STREAMS,
            comers: 0,
            gone: None,
            watcher: None,
            probation: VecDeque::new(),
            rrtr_requests: VecDeque::new(),
            outgoing: VecDeque::new(),
            due: Timestamp::NEVER,
            ignored: 0,
            turned_away: 0,
            withheld: 0,
            misread: false,
            closed: false,
            journal: Journal::with_file(RECEIVED_LOG),
        }
    }

    /// Sets what need not be inferred of the streams to come.
    pub fn set_signalling(&mut self, signalling: Signalling) {
        self.signalling = Arc::new(signalling);
    }

    /// Sets where RTCP goes, for the senders to come.
    pub fn set_rtcp_route(&mut self, route: RtcpRoute) {
        self.route = route;
    }

    /// Sets the silence after which a sender is forgotten.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout;
    }

    /// Takes one sender's `streams` without probation, so that even a lone packet after an outage is logged.
    ///
    /// Each has a [member](Journal::member) of the journal, and all have their feedback in common.
    pub fn expect(&mut self, streams: Vec<Announcement>) {
        for place in 1..streams.len() {
            *self.journal.member(place) = Journal::with_file(RECEIVED_LOG);
        }
        self.expected = streams;
    }

    /// Shortens each stream's first feedback interval by this share, so that several receivers do not keep step.
    pub fn set_feedback_phase(&mut self, phase: Ratio) {
        self.feedback_phase = phase;
    }

    /// Turns newcomers away while there are this many senders.
    pub fn set_max_senders(&mut self, senders: usize) {
        self.max_senders = senders.min(MAX_STREAMS);
    }

    /// Keeps each sender's records in a journal of its own, which [`Receiver::each_sender`] gives.
    pub fn keep_apart(&mut self) {
        (self.gone, self.journal) = (Some(Vec::new()), Journal::default());
    }

    /// Gives `take` the counts and journal of each sender that is kept apart. One that has gone is given one last time.
    pub fn each_sender(&mut self, mut take: impl FnMut(&Tally, &mut Journal)) {
        let mut gone = self.gone.as_mut().map(std::mem::take).unwrap_or_default();
        for remote in gone.iter_mut().chain(self.remotes.values_mut()) {
            if let Some(journal) = &mut remote.journal {
                take(&remote.tally, journal);
            }
        }
    }

    /// The counts of the senders that come from now on. A reader that falls far behind misses some.
    pub fn watch(&mut self) -> Tallies {
        let (watcher, tallies) = mpsc::sync_channel(MAX_STREAMS);
        self.watcher = Some(watcher);
        tallies
    }

    fn on_rtp(&mut self, arrived: Arrived) {
        if self.deliver(&arrived) {
            return;
        }
        let (peer, packet) = (arrived.peer, &arrived.packet);
        let follows = |first: &Arrived| {
            let step = packet.sequence.0.wrapping_sub(first.packet.sequence.0) as i16;
            (first.peer, first.packet.ssrc) == (peer, packet.ssrc)
                && (1..=PROBATION_SPAN).contains(&step.unsigned_abs())
        };
        let has_it = |stream: &&Announcement| {
            stream.ssrc == packet.ssrc || stream.params.side_streams().contains(&Some(packet.ssrc))
        };
        let expected = self.expected.iter().find(has_it).map(|stream| stream.ssrc);
        // While it waited on probation, transport-wide feedback would report it lost.
        let remote = self.remotes.get(&peer);
        let is_numbered = remote.is_some_and(|remote| remote.transport_id.number(packet).is_some());
        if expected.is_some() || is_numbered || self.probation.iter().any(follows) {
            self.follow_move(&arrived);
            self.admit(peer, expected.unwrap_or(packet.ssrc), arrived.arrival);
            self.turned_away += u64::from(!self.deliver(&arrived));
            return;
        }
        if self.probation.len() == MAX_ON_PROBATION {
            self.probation.pop_front();
            self.ignored += 1;
        }
        self.probation.push_back(arrived);
    }

    /// Gives a packet to its stream, and tells whether it has one.
    fn deliver(&mut self, arrived: &Arrived) -> bool {
        let remote = self.remotes.get_mut(&arrived.peer);
        let due = remote.and_then(|remote| remote.on_rtp(arrived, &mut self.journal));
        self.due = self.due.min(due.unwrap_or(Timestamp::NEVER));
        due.is_some()
    }

    /// Moves a sender to the new address of `arrived`, if that carries one of its streams on or begins one that its
    /// RTCP has announced from another port.
    fn follow_move(&mut self, arrived: &Arrived) {
        let continued = |(address, remote): &(&SocketAddr, &Remote)| {
            let is_announced = remote.tally.packets == 0 && address.ip() == arrived.peer.ip();
            let stream = remote.streams.get(&arrived.packet.ssrc);
            stream.is_some_and(|stream| is_announced || stream.is_continued_by(&arrived.packet))
        };
        if !self.remotes.contains_key(&arrived.peer)
            && let Some((&old, _)) = self.remotes.iter().find(continued)
            && let Some(mut remote) = self.remotes.remove(&old)
        {
            remote.move_to(arrived.peer);
            self.remotes.insert(arrived.peer, remote);
        }
    }

    fn on_rtcp(
        &mut self,
        peer: SocketAddr,
        arrival: Timestamp,
        size: DataSize,
        messages: &[Message],
    ) {
        if let [Message::Clock(reading @ Reading { echo: None, .. })] = messages {
            // The answer is of the request's size, and is paid for by it.
            if self.rrtr_requests.len() < MAX_STREAMS {
                self.rrtr_requests.push_back((peer, arrival, *reading));
            }
            return;
        }
        let reporter = messages.iter().find_map(|message| match message {
            Message::SenderReport(report) => Some(report.ssrc),
            _ => None,
        });
        let (source, peer) = (peer, self.rtp_address(peer, messages));
        let is_named = |ssrc: &Ssrc| {
            let names =
                |message: &Message| matches!(message, Message::Cname(named, _) if named == ssrc);
            messages.iter().any(names)
        };
        // A participant that only receives has a name too, but no sender report.
        if let Some(ssrc) = reporter.filter(is_named)
            && match self.remotes.get(&peer) {
                Some(remote) => !remote
                    .streams
                    .values()
                    .any(|stream| stream.has_side_stream(ssrc)),
                None => !self.may_have_moved(messages) && !self.may_be_second_port(peer, messages),
            }
        {
            self.admit(peer, ssrc, arrival);
        }
        let Some(remote) = self.remotes.get_mut(&peer) else {
            return;
        };
        remote.on_rtcp(source, size);
        for message in messages {
            let ssrc = match message {
                Message::SenderReport(report) => report.ssrc,
                Message::ReceiverParams(ssrc, _) | Message::Bye(ssrc) => *ssrc,
                _ => continue,
            };
            if let Some(stream) = remote.streams.get_mut(&ssrc) {
                stream.on_message(arrival, message);
                if let Message::ReceiverParams(_, params) = message {
                    self.announced = [params.fec_ssrc, params.padding_ssrc];
                    remote
                        .bundle
                        .iter_mut()
                        .for_each(|bundle| bundle.params = stream.params);
                }
                self.due = self.due.min(stream.next_deadline());
            }
        }
    }

    /// Whether RTCP from `source` may belong to a sender on that host whose RTCP port is not yet known.
    fn may_be_second_port(&self, source: SocketAddr, messages: &[Message]) -> bool {
        let is_ours = messages
            .iter()
            .any(|message| matches!(message, Message::ReceiverParams(..)));
        let lacks_port = |(address, remote): (&SocketAddr, &Remote)| {
            address.ip() == source.ip() && remote.rtcp_source.is_none()
        };
        !is_ours && self.remotes.iter().any(lacks_port)
    }

    /// Admits the streams of `peer` that came before its transport-wide extension was known.
    fn admit_numbered(&mut self, peer: SocketAddr, now: Timestamp) {
        let remote = self.remotes.get(&peer);
        let is_numbered = |held: &&Arrived| {
            held.peer == peer
                && remote.is_some_and(|remote| remote.transport_id.number(&held.packet).is_some())
        };
        for ssrc in Vec::from_iter(
            self.probation
                .iter()
                .filter(is_numbered)
                .map(|held| held.packet.ssrc),
        ) {
            self.admit(peer, ssrc, now);
        }
    }

    /// The address of the sender whose RTCP comes from `source`, which may be another port of its host.
    fn rtp_address(&self, source: SocketAddr, messages: &[Message]) -> SocketAddr {
        let speaker = match messages.first() {
            _ if self.remotes.contains_key(&source) => return source,
            Some(Message::SenderReport(report)) => report.ssrc,
            Some(Message::ReceiverReport(ssrc, _) | Message::Bye(ssrc)) => *ssrc,
            _ => return source,
        };
        // One that multiplexes has no second port, so this would be another sender with the same SSRC.
        let is_its = |(address, remote): &(&SocketAddr, &Remote)| {
            remote.rtcp_source == Some(source)
                || address.ip() == source.ip()
                    && remote.rtcp_source.is_none()
                    && remote.has_source(speaker)
        };
        self.remotes
            .iter()
            .find(is_its)
            .map_or(source, |(address, _)| *address)
    }

    /// Whether RTCP from a new address is of a stream under way at another. Its RTP will then tell.
    fn may_have_moved(&self, messages: &[Message]) -> bool {
        let [Message::SenderReport(report), ..] = messages else {
            return false;
        };
        let has_it = |remote: &Remote| remote.streams.contains_key(&report.ssrc);
        report.packets > 0 && self.remotes.values().any(has_it)
    }

    /// Starts a stream, if it is new and there is room, and gives it the packets that waited for it.
    fn admit(&mut self, peer: SocketAddr, ssrc: Ssrc, now: Timestamp) {
        let is_its = |held: &Arrived| (held.peer, held.packet.ssrc) == (peer, ssrc);
        let remote = self.remotes.get(&peer);
        if !remote.is_some_and(|remote| remote.streams.contains_key(&ssrc)) {
            let is_full = remote.is_none() && self.remotes.len() >= self.max_senders;
            if is_full || self.streams == MAX_STREAMS {
                return;
            }
            let first = self.probation.iter().find(|held| is_its(held));
            let since = first.map_or(now, |held| held.arrival);
            let reporter = Reporter::with_phase(self.feedback_phase);
            let repair_ssrc = self.signalling.repair_of(ssrc);
            let mut expected = self.expected.iter().copied().enumerate();
            let expected = expected.find(|(_, stream)| stream.ssrc == ssrc);
            let params = expected
                .map_or(self.defaults, |(_, stream)| stream.params)
                .or(ReceiverParams {
                    repair_ssrc,
                    repair_window: repair_ssrc.map(|_| REPAIR_WINDOW),
                    ..ReceiverParams::default()
                });
            let payloads = Payloads::new(match expected {
                Some((_, stream)) if stream.is_audio => Arc::new(Signalling::of_audio()),
                _ => Arc::clone(&self.signalling),
            });
            let mut stream = Stream::new(ssrc, params, reporter, payloads, self.timeout, now);
            if let Some((member, _)) = expected {
                stream.expect(member);
            }
            self.due = self.due.min(stream.next_deadline());
            self.remote(peer, since).streams.insert(ssrc, stream);
            self.streams += 1;
        }
        let held: VecDeque<_>;
        (held, self.probation) = std::mem::take(&mut self.probation)
            .into_iter()
            .partition(is_its);
        held.iter().for_each(|arrived| _ = self.deliver(arrived));
    }

    /// The sender at `peer`. If it is new, it was first heard at `since`.
    fn remote(&mut self, peer: SocketAddr, since: Timestamp) -> &mut Remote {
        self.remotes.entry(peer).or_insert_with(|| {
            self.comers += 1;
            let mut remote = Remote::new(
                self.comers,
                peer,
                since,
                self.route,
                self.signalling.twcc_id,
            );
            if let [lead, _, ..] = &self.expected[..] {
                remote.bundle = Some(Bundle::new(lead, Reporter::with_phase(self.feedback_phase)));
            }
            remote.journal = self
                .gone
                .is_some()
                .then(|| Journal::with_file(RECEIVED_LOG));
            remote.watched = self.watcher.as_ref().and_then(|watcher| {
                let watched = Arc::new(Mutex::new(remote.tally));
                watcher
                    .try_send(Arc::clone(&watched))
                    .ok()
                    .map(|()| watched)
            });
            remote
        })
    }

    fn poll_remotes(&mut self, now: Timestamp) {
        (self.due, self.streams) = (Timestamp::NEVER, 0);
        let has_gone = |_: &SocketAddr, remote: &mut Remote| {
            let (us, journal) = (&mut self.identity, &mut self.journal);
            let due = remote.poll((now, self.closed), us, journal, &mut self.outgoing);
            self.due = self.due.min(due);
            self.streams += remote.streams.len();
            self.withheld += remote.take_withheld();
            // Until it has gone, its first RTCP may yet show that it is another sender.
            self.misread |= remote.streams.is_empty() && remote.tally.misreads;
            remote.streams.is_empty()
        };
        for (_, remote) in self.remotes.extract_if(.., has_gone) {
            if let Some(gone) = &mut self.gone {
                gone.push(remote);
            }
        }
    }
}

impl Endpoint for Receiver {
    fn handle_datagram(&mut self, _now: Timestamp, arrival: Timestamp, datagram: Datagram) {
        let Datagram { peer, ecn, payload } = datagram;
        let size = DataSize::of(&payload);
        // A probe for P-AQM routers goes back with what they have written in it, and pays for its own answer.
        if let Some(probe) = Probe::answer(&payload).filter(|_| self.remotes.contains_key(&peer)) {
            return self
                .outgoing
                .push_back(Datagram::plain(peer, probe.to_bytes()));
        }
        match Packet::parse(payload.clone()) {
            _ if self.closed => {}
            Ok(Packet::Rtp(packet)) => {
                self.on_rtp(Arrived {
                    peer,
                    arrival,
                    ecn,
                    datagram: payload,
                    packet,
                });
                if !self.probation.is_empty() {
                    self.admit_numbered(peer, arrival);
                }
            }
            Ok(Packet::Rtcp(messages)) => self.on_rtcp(peer, arrival, size, &messages),
            Err(_) => self.ignored += 1,
        }
    }

    fn poll_transmit(&mut self, now: Timestamp) -> Option<Datagram> {
        if let Some((peer, arrival, request)) = self.rrtr_requests.pop_front() {
            let answer = Message::Clock(request.answer(self.identity.ssrc, arrival, now));
            return Some(Datagram::plain(peer, rtcp::to_bytes(&[answer])));
        }
        if self.due <= now {
            self.poll_remotes(now);
        }
        self.outgoing.pop_front()
    }

    fn next_deadline(&self) -> Option<Timestamp> {
        Some(self.due).filter(|due| *due != Timestamp::NEVER)
    }

    fn close(&mut self, now: Timestamp) {
        self.closed = true;
        self.poll_remotes(now);
    }

    fn is_finished(&self) -> bool {
        self.closed && self.outgoing.is_empty()
    }

    fn journal(&mut self) -> &mut Journal {
        &mut self.journal
    }

    fn report(&self, status: &mut Status) {
        status.ignored_datagrams = self.ignored + self.probation.len() as u64;
        if self.expected.is_empty() {
            [status.fec_ssrc, status.padding_ssrc] = self.announced;
        }
        if let count @ 1.. = self.turned_away {
            let senders = match self.max_senders {
                MAX_STREAMS => String::new(),
                senders => format!(", or the {senders} senders that `ulimit -n` allows"),
            };
            status.problems.push(format!(
                "{count} packets were not logged, since {MAX_STREAMS} streams were open{senders}"
            ));
        }
        status.problems.extend(withholding(self.withheld));
        let misreads = self.remotes.values().any(|remote| remote.tally.misreads);
        status.problems.extend(misreading(self.misread || misreads));
    }
}
