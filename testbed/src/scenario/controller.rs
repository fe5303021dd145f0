//! `--controller [LABEL=]NAME[:KEY=VALUE...]`.

use rtpbed_common::settings::Tree;
use rtpbed_common::{InputError, Origin};

use crate::external::CONTROLLER_PREFIX;

/// Keys of the flow, not of a controller's own table, that belong to the choice of a controller.
const FLOW_KEYS: [&str; 3] = ["rate", "feedback", "ecn"];

/// A controller as the command line names it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ControllerChoice<'a> {
    text: &'a str,
    /// What tables and charts call it: its label, or else all of its text.
    pub label: &'a str,
    /// The value of a flow's key `controller`.
    pub name: &'a str,
    /// Keys of the flow, with their values.
    pub settings: Vec<(String, &'a str)>,
}

impl<'a> ControllerChoice<'a> {
    /// Splits `text`. Whether its controller and its keys exist shows when the scenario is read.
    pub fn parse(text: &'a str) -> Result<Self, InputError> {
        let wrong =
            |cause: &str| InputError::at(Origin::Flag(format!("--controller {text}")), cause);
        // An `=` after a colon belongs to a setting, or to a plug-in's command.
        let labelled = text
            .split_once('=')
            .filter(|(label, _)| !label.contains(':'));
        let (label, rest) = labelled.map_or((text, text), |(label, rest)| (label.trim(), rest));
        if label.is_empty() && labelled.is_some() {
            return Err(wrong("the label before `=` is empty"));
        }
        let is_program = ["exec:", CONTROLLER_PREFIX]
            .iter()
            .any(|prefix| rest.trim_start().starts_with(prefix));
        let (name, settings) = rest
            .split_once(':')
            .filter(|_| !is_program)
            .map_or((rest, None), |(name, settings)| (name, Some(settings)));
        let setting = |setting: &'a str| match setting
            .split_once('=')
            .map(|(key, value)| (key.trim(), value.trim()))
        {
            Some((key, value)) if FLOW_KEYS.contains(&key) => Ok((key.to_owned(), value)),
            Some((key, value)) => Ok((format!("{}.{key}", name.trim().to_lowercase()), value)),
            None => Err(wrong(
                "write it as [LABEL=]NAME[:KEY=VALUE...], or [LABEL=]exec:COMMAND",
            )),
        };
        let settings = settings
            .into_iter()
            .flat_map(|all| all.split(':'))
            .map(setting);
        Ok(Self {
            text,
            label,
            name,
            settings: settings.collect::<Result<_, _>>()?,
        })
    }

    /// Sets its keys in a flow's table.
    pub fn apply(&self, flow: &mut Tree) -> Result<(), InputError> {
        let origin = || Origin::Flag(format!("--controller {}", self.text));
        flow.set("controller", self.name, origin())?;
        self.settings
            .iter()
            .try_for_each(|(key, value)| flow.set(key, value, origin()))
    }
}
