//! A controller in any language: a program that answers each JSON line with one of its own.
//!
//! In virtual time the sender waits for each answer. On real sockets it goes on, and takes answers as they come.

mod answer;
mod process;
mod protocol;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use rtpbed_common::settings::Settings;
use rtpbed_common::{InputError, Timestamp};

use super::{Context, Controller, Decision, Factory, Feedback, Setup};
use answer::Answer;
use process::{Ended, Process};

const NAME: &str = "exec";
/// How long a plug-in has for its first answer, on top of its timeout.
const START_TIME: Duration = Duration::from_secs(8);
/// The time without feedback after which a plug-in is sent a tick.
const TICK_INTERVAL: Duration = Duration::from_millis(500);
/// How often an answer that is owed is looked for, in real time.
const POLL_INTERVAL: Duration = Duration::from_micros(500);

/// Reads the table `exec`, and gives a factory if `controller` is `exec:COMMAND`.
pub(super) fn read(
    settings: &mut Settings<'_>,
    controller: &str,
) -> Result<Option<Factory>, InputError> {
    let command = controller.trim_start().strip_prefix("exec:");
    if command.is_none() && !settings.has(NAME) {
        settings.allow(NAME);
        return Ok(None);
    }
    let range = Duration::from_millis(1)..=Duration::from_secs(86_400);
    let timeout = settings.table(NAME, |settings| {
        settings.within("timeout", Duration::from_secs(2), range)
    })?;
    let Some(command) = command.map(str::to_owned) else {
        settings.warn_unused(&[NAME], &format!("the controller is `{controller}`"));
        return Ok(None);
    };
    let words = shlex::split(&command).filter(|words| !words.is_empty());
    let words = words.ok_or_else(|| {
        settings.error(
            "controller",
            "exec: needs a command, with any quotes closed",
        )
    })?;
    Ok(Some(Factory(Arc::new(move |setup| {
        let plugin = Plugin::start(&command, &words, timeout, *setup);
        Ok(Box::new(
            plugin.map_err(|cause| describe(&command, &cause))?,
        ))
    }))))
}

fn describe(command: &str, cause: &str) -> String {
    format!("the controller `{command}` {cause}")
}

struct Plugin {
    command: String,
    process: Process,
    timeout: Duration,
    setup: Setup,
    start: Timestamp,
    /// When each message that is not answered yet was sent.
    unanswered: VecDeque<Timestamp>,
    next_tick: Timestamp,
    next_poll: Timestamp,
    decision: Decision,
    /// The columns that the first answer named, with their latest values.
    state: Vec<(String, f64)>,
    failure: Option<String>,
}

impl Plugin {
    fn start(
        command: &str,
        words: &[String],
        timeout: Duration,
        setup: Setup,
    ) -> Result<Self, String> {
        let process = Process::start(&words[0], &words[1..])
            .map_err(|error| format!("cannot be started: {error}"))?;
        process.write(protocol::init(&setup).to_string());
        let mut plugin = Self {
            command: command.to_owned(),
            process,
            timeout,
            setup,
            start: Timestamp::default(),
            unanswered: VecDeque::new(),
            next_tick: Timestamp::NEVER,
            next_poll: Timestamp::NEVER,
            decision: Decision::new(setup.start_rate, setup.start_rate),
            state: Vec::new(),
            failure: None,
        };
        let answer = plugin
            .answer(START_TIME + timeout)?
            .ok_or_else(|| stalled(START_TIME + timeout))?;
        if answer.protocol != Some(protocol::VERSION) {
            return Err(format!(
                "must answer `init` with \"protocol\": {}",
                protocol::VERSION
            ));
        }
        plugin.state = answer
            .state
            .keys()
            .map(|name| (name.clone(), f64::NAN))
            .collect();
        plugin.take(&answer)?;
        Ok(plugin)
    }

    fn answer(&self, patience: Duration) -> Result<Option<Answer>, String> {
        let line = self.process.read(patience).map_err(|Ended| "has ended")?;
        let parse = |line: String| {
            let start: String = line.chars().take(100).collect();
            Answer::parse(&line).map_err(|cause| format!("answered nonsense ({cause}): {start}"))
        };
        line.map(parse).transpose()
    }

    fn take(&mut self, answer: &Answer) -> Result<(), String> {
        let target = self.setup.range.clamp(answer.target());
        let pacing = answer.pacing().unwrap_or(target * self.setup.pacing_factor);
        self.decision = Decision {
            window: answer.window(),
            ..Decision::new(target, pacing)
        };
        for (name, value) in &answer.state {
            let column = self.state.iter_mut().find(|(known, _)| known == name);
            column
                .ok_or_else(|| {
                    format!("gave the state `{name}`, which its first answer did not name")
                })?
                .1 = value.as_f64().unwrap_or(f64::NAN);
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

    fn step(&mut self, feedback: Option<&Feedback>, context: &Context) {
        if self.failure.is_some() {
            return;
        }
        let now = context.now;
        if feedback.is_some() || self.next_tick <= now {
            self.process
                .write(protocol::event(feedback, context, self.start).to_string());
            self.unanswered.push_back(now);
            self.next_tick = now + TICK_INTERVAL;
        }
        self.failure = self
            .collect(now)
            .err()
            .map(|cause| describe(&self.command, &cause));
        self.next_poll = if self.unanswered.is_empty() {
            Timestamp::NEVER
        } else {
            now + POLL_INTERVAL
        };
    }
}

fn stalled(time: Duration) -> String {
    format!("has not answered in {time:?}; does it flush its output?")
}

impl Controller for Plugin {
    fn on_start(&mut self, context: &Context) {
        (self.start, self.next_tick) = (context.now, context.now + TICK_INTERVAL);
    }

    fn on_feedback(&mut self, feedback: &Feedback, context: &Context) {
        self.step(Some(feedback), context);
    }

    fn next_timeout(&self) -> Option<Timestamp> {
        self.failure
            .is_none()
            .then(|| self.next_tick.min(self.next_poll))
    }

    fn on_timeout(&mut self, context: &Context) {
        self.step(None, context);
    }

    fn decision(&self) -> Decision {
        self.decision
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
