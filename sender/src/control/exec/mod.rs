//! A controller in any language: a program that answers each JSON line with one of its own.
//!
//! In virtual time the sender waits for each answer. On real sockets it goes on, and takes answers as they come.

mod answer;
mod config;
mod paths;
mod peer;
mod process;
mod protocol;

use std::collections::VecDeque;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use rtpbed_common::record::PLUGIN_INPUT;
use rtpbed_common::settings::{Settings, nearest, warn_once};
use rtpbed_common::{InputError, Timestamp};

use super::{
    Cadence, Context, Controller, Decision, EncodedFrame, Factory, Feedback, Instance,
    ProbeCluster, Recording, Setup,
};
use crate::state_columns::MAX_STATES;
pub use answer::Answer;
use answer::Subscription;
use config::Config;
pub(super) use peer::Host;
pub use peer::Responder;
use peer::{Ended, Hosted, Peer};
use process::Process;
use protocol::Message;

/// How long a plug-in has for its first answer, on top of its timeout.
const START_TIME: Duration = Duration::from_secs(8);
/// How often a plug-in gets feedback, unless it asks otherwise.
const FEEDBACK_INTERVAL: Duration = Duration::from_millis(100);
/// The time without feedback after which a plug-in is sent a tick.
const TICK_INTERVAL: Duration = Duration::from_millis(500);
/// How often an answer that is owed is looked for, in real time.
const POLL_INTERVAL: Duration = Duration::from_micros(500);
/// A plug-in that makes up new keys without end must not flood the terminal.
const MAX_WARNINGS: usize = 8;

/// The command of a controller `exec:COMMAND`.
pub(super) fn command(controller: &str) -> Option<&str> {
    controller.trim_start().strip_prefix("exec:")
}

/// Reads the table `exec`, and gives a factory if `controller` is `exec:COMMAND` or has a `host`.
pub(super) fn read(
    settings: &mut Settings<'_>,
    controller: &str,
    host: Option<Host>,
) -> Result<Option<Factory>, InputError> {
    let controller = match host {
        Some(_) => &format!("exec:{controller}"),
        None => controller,
    };
    let factory = |config: Config| {
        Factory(Arc::new(move |setup| {
            let (copy, text) = mpsc::channel();
            let plugin = Plugin::start(
                &config,
                host.as_ref(),
                *setup,
                config.record.then_some(copy),
            );
            Ok(Instance {
                recording: config.record.then_some(Recording {
                    file: PLUGIN_INPUT,
                    text,
                }),
                ..Instance::new(plugin.map_err(|cause| describe(&config.command, &cause))?)
            })
        }))
    };
    Ok(Config::read(settings, controller)?.map(factory))
}

fn describe(command: &str, cause: &str) -> String {
    format!("the controller `{command}` {cause}")
}

struct Plugin {
    command: String,
    peer: Box<dyn Peer>,
    timeout: Duration,
    setup: Setup,
    start: Timestamp,
    /// The optional messages that its first answer asked for.
    subscriptions: Vec<Subscription>,
    /// When each message that is not answered yet was sent.
    unanswered: VecDeque<Timestamp>,
    /// The period of the `timer` messages that it asked for.
    timer: Option<Duration>,
    cadence: Cadence,
    next_timer: Timestamp,
    next_tick: Timestamp,
    next_poll: Timestamp,
    decision: Decision,
    probes: VecDeque<ProbeCluster>,
    /// The columns that the first answer named, with their latest values.
    state: Vec<(String, f64)>,
    /// The unknown keys that have been warned of.
    unknown_keys: Vec<String>,
    stopped: bool,
    failure: Option<String>,
}

impl Plugin {
    /// Starts the program and waits for its first answer. Each line that it is sent goes to `copy` too.
    fn start(
        config: &Config,
        host: Option<&Host>,
        setup: Setup,
        copy: Option<mpsc::Sender<String>>,
    ) -> Result<Self, String> {
        let timeout = config.timeout;
        let peer: Box<dyn Peer> = match host {
            Some(host) => Box::new(Hosted::start(host, copy)),
            None => Box::new(
                Process::start(&config.words[0], &config.words[1..], copy)
                    .map_err(|error| format!("cannot be started: {error}"))?,
            ),
        };
        peer.write(protocol::init(&setup, &config.params).to_string());
        let mut plugin = Self {
            command: config.command.clone(),
            peer,
            timeout,
            setup,
            start: Timestamp::default(),
            subscriptions: Vec::new(),
            unanswered: VecDeque::new(),
            timer: None,
            cadence: Cadence::every(FEEDBACK_INTERVAL),
            next_timer: Timestamp::NEVER,
            next_tick: Timestamp::NEVER,
            next_poll: Timestamp::NEVER,
            decision: Decision::new(setup.start_rate, setup.start_rate),
            probes: VecDeque::new(),
            state: Vec::new(),
            unknown_keys: Vec::new(),
            stopped: false,
            failure: None,
        };
        let answer = plugin
            .answer(START_TIME + timeout)?
            .ok_or_else(|| stalled(START_TIME + timeout))?;
        if answer.protocol != Some(protocol::VERSION.into()) {
            return Err(format!(
                "must answer `init` with \"protocol\": {}",
                protocol::VERSION
            ));
        }
        if answer.state.len() > MAX_STATES {
            let count = answer.state.len();
            return Err(format!(
                "names {count} states, and the maximum is {MAX_STATES}"
            ));
        }
        plugin.state.clone_from(&answer.state);
        plugin.subscriptions.clone_from(&answer.subscriptions);
        plugin.timer = answer.timer;
        plugin.cadence = answer
            .feedback_interval
            .map_or(plugin.cadence, Cadence::every);
        plugin.take(&answer)?;
        Ok(plugin)
    }

    fn answer(&self, patience: Duration) -> Result<Option<Answer>, String> {
        let line = self.peer.read(patience).map_err(|Ended| "has ended")?;
        let parse = |line: String| {
            Answer::parse(&line)
                .map_err(|cause| format!("answered nonsense ({cause}): {}", excerpt(&line)))
        };
        line.map(parse).transpose()
    }

    fn take(&mut self, answer: &Answer) -> Result<(), String> {
        let target = self.setup.range.clamp(answer.target());
        let pacing = answer.pacing().unwrap_or(target * self.setup.pacing_factor);
        self.decision = Decision {
            window: answer.window(),
            padding: answer.padding,
            ..Decision::new(target, pacing)
        };
        self.probes.extend(&answer.probes);
        for (name, value) in &answer.state {
            let column = self.state.iter_mut().find(|(known, _)| known == name);
            column
                .ok_or_else(|| {
                    format!("gave the state `{name}`, which its first answer did not name")
                })?
                .1 = *value;
        }
        answer
            .unknown_keys
            .iter()
            .for_each(|key| self.warn_of_key(key));
        Ok(())
    }

    fn warn_of_key(&mut self, key: &str) {
        if self.unknown_keys.len() == MAX_WARNINGS
            || self.unknown_keys.iter().any(|known| known == key)
        {
            return;
        }
        self.unknown_keys.push(key.to_owned());
        let hint = nearest(key, answer::KEYS.into_iter());
        let hint = hint.map_or(String::new(), |near| {
            format!("; the nearest known key is `{near}`")
        });
        let cause = format!(
            "answered with the unknown key `{}`, which is ignored{hint}",
            excerpt(key)
        );
        warn_once(describe(&self.command, &cause));
    }

    /// Refuses a line that nothing asked for. Every later answer would be taken for that of a newer message.
    fn refuse_surplus(&self) -> Result<(), String> {
        if self.unanswered.is_empty()
            && let Ok(Some(line)) = self.peer.read(Duration::ZERO)
        {
            return Err(surplus(&line));
        }
        Ok(())
    }

    /// Takes the answers that have come. In virtual time it waits for them.
    fn collect(&mut self, now: Timestamp) -> Result<(), String> {
        let patience = if self.setup.virtual_time {
            self.timeout
        } else {
            Duration::ZERO
        };
        while let Some(&asked) = self.unanswered.front() {
            match self.answer(patience)? {
                Some(answer) => self.take(&answer)?,
                None if self.setup.virtual_time || now - asked > self.timeout => {
                    return Err(stalled(self.timeout));
                }
                None => break,
            }
            self.unanswered.pop_front();
        }
        Ok(())
    }

    /// Sends `message`, if there is one, and takes the answers that have come.
    fn exchange(&mut self, message: Option<Message<'_>>, context: &Context) -> Result<(), String> {
        let now = context.now;
        if let Some(message) = message {
            self.refuse_surplus()?;
            self.peer
                .write(message.json(context, self.start).to_string());
            self.unanswered.push_back(now);
            // Ticks stand for missing feedback, so frames must not hold them off.
            if matches!(message, Message::Feedback(_) | Message::Tick) {
                self.next_tick = now + TICK_INTERVAL;
            }
        }
        self.collect(now)
    }

    fn notify(&mut self, subscription: Subscription, message: Message<'_>, context: &Context) {
        if self.subscriptions.contains(&subscription) {
            self.step(Some(message), context);
        }
    }

    fn step(&mut self, message: Option<Message<'_>>, context: &Context) {
        if self.stopped || self.failure.is_some() {
            return;
        }
        let now = context.now;
        self.failure = self
            .exchange(message, context)
            .err()
            .map(|cause| describe(&self.command, &cause));
        self.next_poll = if self.unanswered.is_empty() {
            Timestamp::NEVER
        } else {
            now + POLL_INTERVAL
        };
    }
}

fn excerpt(text: &str) -> String {
    let printable = |c: char| if c.is_control() { ' ' } else { c };
    text.chars().take(100).map(printable).collect()
}

fn surplus(line: &str) -> String {
    format!(
        "gave a surplus answer; it must print one line for each message, and all else to standard error: {}",
        excerpt(line)
    )
}

fn stalled(time: Duration) -> String {
    format!("has not answered in {time:?}; does it flush its output?")
}

impl Controller for Plugin {
    fn on_streams_changed(&mut self, setup: &Setup, _context: &Context) {
        self.setup = *setup;
    }

    fn on_start(&mut self, context: &Context) {
        (self.start, self.next_tick) = (context.now, context.now + TICK_INTERVAL);
        self.next_timer = self
            .timer
            .map_or(Timestamp::NEVER, |period| context.now + period);
    }

    fn on_feedback(&mut self, feedback: &Feedback, context: &Context) {
        self.step(Some(Message::Feedback(feedback)), context);
    }

    fn on_frame(&mut self, frame: &EncodedFrame, context: &Context) {
        self.notify(Subscription::Frames, Message::Frame(frame), context);
    }

    fn on_pause(&mut self, context: &Context) {
        self.notify(Subscription::Pauses, Message::Pause, context);
    }

    fn on_resume(&mut self, context: &Context) {
        self.notify(Subscription::Pauses, Message::Resume, context);
    }

    fn on_stop(&mut self, _context: &Context) {
        if self.failure.is_some() {
            return;
        }
        // In virtual time a surplus answer may always have been a little too late to be seen, so all are counted now.
        let result = match self.setup.virtual_time {
            true => {
                let extra = self.peer.finish().find(|line| Answer::parse(line).is_ok());
                extra.map_or(Ok(()), |line| Err(surplus(&line)))
            }
            false => self.refuse_surplus(),
        };
        self.failure = result.err().map(|cause| describe(&self.command, &cause));
        (self.next_tick, self.next_poll) = (Timestamp::NEVER, Timestamp::NEVER);
        self.next_timer = Timestamp::NEVER;
        self.stopped = true;
    }

    fn next_timeout(&self) -> Option<Timestamp> {
        self.failure
            .is_none()
            .then(|| self.next_tick.min(self.next_poll).min(self.next_timer))
    }

    fn on_timeout(&mut self, context: &Context) {
        if let Some(period) = self.timer.filter(|_| self.next_timer <= context.now) {
            // A late one is made up for, so the count of these messages is a clock.
            self.next_timer += period;
            self.step(Some(Message::Timer), context);
        }
        self.step(
            (self.next_tick <= context.now).then_some(Message::Tick),
            context,
        );
    }

    fn decision(&self) -> Decision {
        self.decision
    }

    fn cadence(&self) -> Cadence {
        self.cadence
    }

    fn poll_probe(&mut self) -> Option<ProbeCluster> {
        self.probes.pop_front()
    }

    fn state(&self) -> Vec<(&str, f64)> {
        self.state
            .iter()
            .map(|(name, value)| (name.as_str(), *value))
            .collect()
    }

    fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }
}
