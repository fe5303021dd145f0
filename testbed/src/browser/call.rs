//! A call from the start of its browsers to their end.
//!
//! The call is connected before the run, with no media. The streams are negotiated just before the flow's start, since
//! libwebrtc begins its probing when it has a stream, and gives it up if no frame follows within a second.

use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::time::Duration;

use rtpbed_analysis::LiveCapture;
use rtpbed_common::record::{Journal, LogLine, Status};
use rtpbed_common::settings::Value;
use rtpbed_common::wire::Ssrc;
use rtpbed_common::wire::sdp::Session;
use rtpbed_common::{Clock, Seed, Timeline, Timestamp};
use rtpbed_netem::{End, Site};

use super::config::{Camera, Config};
use super::frames::Frames;
use super::messages::{Order, Report};
use super::process::{Browser, Event, PICTURE};
use super::shortcut::Shortcut;
use super::stats::Stats;
use crate::Result;
use crate::error::while_doing;
use crate::external::{Peers, Stage};

const ENDS: [End; 2] = [End::Source, End::Sink];
const OUTPUTS: [&str; 2] = ["sender.out", "receiver.out"];
const SDP: &str = "offer.sdp";
const START_UP_LIMIT: Duration = Duration::from_secs(60);
/// How long before the flow's start its streams are negotiated.
pub(crate) const NEGOTIATION_LEAD: Duration = Duration::from_millis(400);
/// How long ICE and DTLS may take, and how long the flow may send before any of it arrives.
const CONNECT_LIMIT: Duration = Duration::from_secs(15);
/// A flow whose first packet is later than this did not begin at its start.
const MAX_LATE_START: Duration = Duration::from_millis(300);
/// After its stop a sender still repairs and probes. It is ended once it has been quiet this long, or at the limit.
const QUIET: Duration = Duration::from_millis(500);
const LINGER_LIMIT: Duration = Duration::from_secs(5);
/// How long a connected page may go without reporting.
const SILENCE_LIMIT: Duration = Duration::from_secs(15);
/// A camera that gave less than this share of its frames was short of CPU.
const MIN_CAMERA_SHARE: f64 = 0.9;
const MIN_CAMERA_SPAN_S: f64 = 3.0;
/// So was an encoder that took more than this share of the frame interval on average, and must have dropped frames.
const MAX_ENCODER_LOAD: f64 = 0.8;

/// The streams that the SDP names.
#[derive(Debug, Clone, Copy)]
struct Streams {
    video: Ssrc,
    repair: Option<Ssrc>,
    audio: Option<Ssrc>,
}

impl Streams {
    fn of(sdp: &str) -> Option<Self> {
        let media = Session::parse(sdp, Path::new(SDP)).ok()?.media;
        let section = |kind| media.iter().find(|section| section.kind == kind);
        let video = section("video")?;
        Some(Self {
            video: *video.ssrcs.first()?,
            repair: video.repairs.first().map(|(_, repair)| *repair),
            audio: section("audio").and_then(|audio| audio.ssrcs.first().copied()),
        })
    }
}

/// One end.
struct Side {
    /// `None` once it has ended.
    browser: Option<Browser>,
    is_loaded: bool,
    /// When it last reported, once it is connected.
    heard: Option<Timestamp>,
    failure: Option<String>,
}

/// How far the call has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Connecting,
    Ready,
    Negotiating,
    FinishingSender,
    FinishingReceiver,
}

pub(crate) struct Call {
    sides: [Side; 2],
    clock: Clock,
    launched: Timestamp,
    answered: Option<Timestamp>,
    /// Present until the call has connected.
    shortcut: Option<io::Result<Shortcut>>,
    timeline: Timeline,
    /// Taken when both pages have loaded.
    offer: Option<Order>,
    step: Step,
    streams: Option<Streams>,
    is_sending: bool,
    /// When the flow was to begin, and when its first packet left.
    due: Option<Timestamp>,
    began: Option<Timestamp>,
    last_sent: Option<Timestamp>,
    has_arrived: bool,
    stopped: Option<Timestamp>,
    stats: Stats,
    frames: Frames,
    camera_fps: f64,
    /// The first and the latest count of the camera's frames.
    camera_counts: Option<[(Timestamp, f64); 2]>,
}

impl Call {
    /// Starts a browser at each of the `sites` of flow number `index`. They die with the calling thread.
    pub(crate) fn start(
        config: &Config,
        index: usize,
        timeline: Timeline,
        seed: Seed,
        sites: &[Site; 2],
        clock: Clock,
    ) -> Result<Self> {
        let program = config.program()?;
        let trials = OsString::from(format!("--force-fieldtrials={}", config.field_trials));
        let mut camera = OsString::from("--use-file-for-fake-video-capture=");
        let picture = match &config.camera {
            Camera::Generated(picture) => {
                camera.push(&*PICTURE.to_string_lossy());
                picture.y4m(seed)
            }
            Camera::Clip(path) => {
                camera.push(path);
                Vec::new()
            }
        };
        let [device, permission] = [
            "--use-fake-device-for-media-stream",
            "--use-fake-ui-for-media-stream",
        ]
        .map(OsString::from);
        let start = |flags: &[OsString], picture, site| {
            Browser::start(&program, flags, picture, site)
                .map_err(while_doing("cannot start the browser"))
        };
        let sender = start(
            &[trials.clone(), device, permission, camera],
            picture,
            &sites[0],
        )?;
        let receiver = start(&[trials], Vec::new(), &sites[1])?;
        // It fails if the receiver has already ended, and then the receiver's own words tell more.
        let shortcut = Shortcut::open(index, sites, receiver.id());
        Ok(Self {
            sides: [sender, receiver].map(|browser| Side {
                browser: Some(browser),
                is_loaded: false,
                heard: None,
                failure: None,
            }),
            answered: None,
            shortcut: Some(shortcut),
            clock,
            launched: clock.now(),
            timeline,
            offer: Some(Order::Offer {
                ip: sites[0].ip().to_string(),
                codec: config.codec.show(),
                audio: config.audio,
                min_bps: config.min_rate.bps(),
                start_bps: config.start_rate.bps(),
                max_bps: config.max_rate.bps(),
            }),
            step: Step::Connecting,
            streams: None,
            is_sending: false,
            due: None,
            began: None,
            last_sent: None,
            has_arrived: false,
            stopped: None,
            stats: Stats::default(),
            frames: Frames::default(),
            camera_fps: 0.0,
            camera_counts: None,
        })
    }

    fn order(&mut self, end: End, order: &Order) {
        if let Some(browser) = &mut self.sides[end as usize].browser {
            browser.order(order);
        }
    }

    /// Ends the browser of `end`, of which `cause` is said.
    fn fail(&mut self, end: End, cause: &str) {
        let side = &mut self.sides[end as usize];
        if side.browser.take().is_some() {
            let which = ["sending", "receiving"][end as usize];
            side.failure = Some(format!("the {which} browser {cause}"));
        }
    }

    fn time_of(&self, unix_ms: f64) -> Timestamp {
        self.clock
            .at_wall_time(Duration::try_from_secs_f64(unix_ms / 1e3).unwrap_or_default())
    }

    /// Takes all that the browsers have said.
    fn listen(&mut self, now: Timestamp, journals: &mut [Journal; 2]) {
        for end in ENDS {
            while let Some(event) = self.sides[end as usize]
                .browser
                .as_mut()
                .and_then(Browser::poll)
            {
                match event {
                    Event::Report(report) => self.on_report(now, end, report, journals),
                    Event::Output(line) => journals[end as usize].bytes(OUTPUTS[end as usize], &line),
                    Event::Crash(how) => self.fail(end, &format!("{how}; see that it has memory to spare, or name another with chromium.path")),
                }
            }
            if self.sides[end as usize]
                .heard
                .is_some_and(|heard| heard + SILENCE_LIMIT < now)
            {
                self.fail(end, "stopped answering; stop other work on this machine");
            }
        }
    }

    fn on_report(&mut self, now: Timestamp, end: End, report: Report, journals: &mut [Journal; 2]) {
        match report {
            Report::Loaded => {
                self.sides[end as usize].is_loaded = true;
                let are_loaded = self.sides.iter().all(|side| side.is_loaded);
                if let Some(offer) = self.offer.take_if(|_| are_loaded) {
                    self.order(End::Source, &offer);
                }
            }
            Report::Signal { data } => self.order(ENDS[end as usize ^ 1], &Order::Signal { data }),
            Report::Answered { fps } => (self.answered, self.camera_fps) = (Some(now), fps),
            Report::Connected => self.sides[end as usize].heard = Some(now),
            Report::Negotiated { sdp } => {
                journals[end as usize].bytes(SDP, sdp.as_bytes());
                self.streams = Streams::of(&sdp);
                if self.streams.is_none() {
                    self.fail(
                        end,
                        "offered no video stream; try it without chromium.field_trials",
                    );
                }
            }
            Report::Stats { time, stats, last } => {
                let (time, side) = (self.time_of(time), &mut self.sides[end as usize]);
                side.heard = Some(now);
                side.browser.take_if(|_| last);
                self.stats
                    .add(end, time, stats, last, &mut journals[end as usize]);
                if end == End::Source && self.is_sending {
                    self.stats.write_row(time, &mut journals[end as usize]);
                    if let Some(count) = self.stats.number(end, "media-source", "frames") {
                        self.camera_counts.get_or_insert([(time, count); 2])[1] = (time, count);
                    }
                }
            }
            Report::Frames { frames } => {
                for frame in frames {
                    match end {
                        End::Source => self.frames.on_encoded(self.time_of(frame.time), frame),
                        End::Sink => self.frames.on_whole(self.time_of(frame.time), frame),
                    }
                }
            }
            Report::Error { message } => self.fail(
                end,
                &format!("failed: {}", message.replace(char::is_control, " ")),
            ),
        }
    }

    /// Moves on to `step`, if it is yet to come, and tells whether it was.
    fn advance(&mut self, step: Step) -> bool {
        let is_new = self.step < step;
        self.step = self.step.max(step);
        is_new
    }

    /// A sign that the sender lacked CPU all along, which no single frame shows.
    fn overload(&self) -> Option<String> {
        let [(from, before), (to, after)] = self.camera_counts?;
        let span_s = Some(to.seconds_since(from)).filter(|span_s| *span_s >= MIN_CAMERA_SPAN_S)?;
        let total = |member| self.stats.number(End::Source, "outbound-rtp", member);
        let encoding_s = total("totalEncodeTime")? / total("framesEncoded")?;
        if encoding_s * self.camera_fps > MAX_ENCODER_LOAD {
            return Some(format!("it took {:.0} ms for a frame", encoding_s * 1e3));
        }
        let fps = (after - before) / span_s;
        (fps < self.camera_fps * MIN_CAMERA_SHARE).then(|| {
            format!(
                "its camera gave {fps:.1} frames a second, not {:.0}",
                self.camera_fps
            )
        })
    }
}

impl Peers for Call {
    fn is_ready(&mut self, journals: &mut [Journal; 2]) -> bool {
        let now = self.clock.now();
        self.listen(now, journals);
        let is_connected = self.stats.srtp_tag().is_some() && self.sides[1].heard.is_some();
        let has_answer = self.answered.is_some();
        if let Some(shortcut) = self
            .shortcut
            .take_if(|shortcut| is_connected || has_answer && shortcut.is_err())
        {
            match shortcut.and_then(Shortcut::close) {
                Ok(()) => self.step = Step::Ready,
                Err(error) => self.fail(
                    End::Source,
                    &format!("cannot be joined to the other: {error}; install iproute2"),
                ),
            }
        }
        if !is_connected
            && self
                .answered
                .is_some_and(|answered| answered + CONNECT_LIMIT < now)
        {
            self.fail(End::Source, "never connected its call; look for a browser policy that restricts WebRTC, or a wrong field trial");
        }
        if !has_answer && self.launched + START_UP_LIMIT < now {
            let is_receiver = self.sides[0].is_loaded && !self.sides[1].is_loaded;
            let cause = format!(
                "was not ready in {}; stop other work on this machine, or name another with chromium.path",
                START_UP_LIMIT.show()
            );
            self.fail(ENDS[usize::from(is_receiver)], &cause);
        }
        self.step == Step::Ready
    }

    fn note(&self) -> Option<String> {
        let version = self.sides[0].browser.as_ref()?.version.as_ref()?;
        Some(format!("The browser was {version}."))
    }

    fn tend(
        &mut self,
        now: Timestamp,
        start: Timestamp,
        stage: Stage,
        capture: &mut LiveCapture<End>,
        journals: &mut [Journal; 2],
    ) {
        self.listen(now, journals);
        let next = self
            .timeline
            .next_active(now - start)
            .filter(|_| stage == Stage::Sending)
            .map(|next| start + next);
        let tag = self.stats.srtp_tag();
        self.due = self.due.or(next.filter(|next| *next <= now));
        let has_waited = |due: Timestamp| {
            due + CONNECT_LIMIT < now || stage == Stage::Ending && self.began.is_some()
        };
        if !self.has_arrived && self.due.is_some_and(has_waited) {
            self.fail(
                End::Sink,
                "got no packet of its call; give the path less loss or more capacity",
            );
        }
        if next.is_some_and(|next| next <= now + NEGOTIATION_LEAD)
            && self.advance(Step::Negotiating)
        {
            self.order(End::Source, &Order::Negotiate);
        }
        let active = self.streams.is_some() && next.is_some_and(|next| next <= now);
        if active != self.is_sending {
            if let Some((streams, tag)) = self.streams.zip(tag) {
                capture.expect(
                    [Some(streams.video), streams.repair, streams.audio]
                        .into_iter()
                        .flatten(),
                    tag,
                );
            }
            self.is_sending = active;
            self.order(End::Source, &Order::Send { active });
        }
        if next.is_none() {
            let stopped = *self.stopped.get_or_insert(now);
            let busy = self.last_sent.map_or(stopped, |sent| sent.max(stopped));
            if (busy + QUIET).min(stopped + LINGER_LIMIT) <= now
                && self.advance(Step::FinishingSender)
            {
                self.order(End::Source, &Order::Finish);
            }
        }
        if stage == Stage::Ending
            && !self.is_running(End::Source)
            && self.advance(Step::FinishingReceiver)
        {
            self.order(End::Sink, &Order::Finish);
        }
        if let Some(streams) = self.streams {
            let until = if ENDS.iter().any(|end| self.is_running(*end)) {
                now
            } else {
                Timestamp::NEVER
            };
            self.frames.settle(until, streams.video, journals);
        }
    }

    fn is_running(&self, end: End) -> bool {
        self.sides[end as usize].browser.is_some()
    }

    fn failure(&self, end: End) -> Option<&String> {
        self.sides[end as usize].failure.as_ref()
    }

    fn on_packet(&mut self, end: End, packet: &LogLine) {
        match end {
            End::Source => self.last_sent = Some(packet.time),
            End::Sink => self.has_arrived = true,
        }
        if end == End::Source
            && self
                .streams
                .is_some_and(|streams| streams.video == packet.ssrc)
        {
            self.began.get_or_insert(packet.time);
            self.frames.on_packet_sent(packet);
        }
    }

    fn report(&self, status: &mut Status) {
        status.until = self.stopped.unwrap_or(status.until);
        if let Some(streams) = self.streams {
            (status.ssrc, status.repair_ssrc, status.audio_ssrc) =
                (Some(streams.video), streams.repair, streams.audio);
        }
        let late = self.due.map(|due| self.began.unwrap_or(status.until) - due);
        if let Some(late) = late.filter(|late| *late > MAX_LATE_START && status.failure.is_none()) {
            status.problems.push(format!(
                "its video began {:.1} s late: the host was short of CPU",
                late.as_secs_f64()
            ));
        }
        if let Some(sign) = self.frames.starvation().or(self.overload()) {
            status.problems.push(format!("the browser's encoder was starved of CPU: {sign}; run fewer calls at once, or a smaller picture"));
        }
    }
}
