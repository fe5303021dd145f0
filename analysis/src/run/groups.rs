//! The flows that share a transport.

use super::{Flow, Run};

impl Run {
    /// Each group's name with its flows, the one that has its controller first.
    pub(crate) fn groups(&self) -> Vec<(&str, Vec<&Flow>)> {
        let mut groups: Vec<(&str, Vec<&Flow>)> = Vec::new();
        for (name, flow) in self
            .flows
            .iter()
            .filter_map(|flow| Some((flow.info.group.as_deref()?, flow)))
        {
            match groups.iter_mut().find(|(known, _)| *known == name) {
                Some((_, flows)) => flows.push(flow),
                None => groups.push((name, vec![flow])),
            }
        }
        for (_, flows) in &mut groups {
            let lead = flows.iter().position(|flow| flow.is_media()).unwrap_or(0);
            flows[..=lead].rotate_right(1);
        }
        groups
    }

    /// The flows of `flow`'s group, or itself alone.
    pub(crate) fn with_group<'a>(&'a self, flow: &'a Flow) -> Vec<&'a Flow> {
        match &flow.info.group {
            Some(_) => self
                .flows
                .iter()
                .filter(|other| other.info.group == flow.info.group)
                .collect(),
            None => vec![flow],
        }
    }
}
