//! A video flow that is a call between two browsers.

use std::net::SocketAddr;
use std::sync::Arc;

use rtpbed_common::record::{FlowInfo, FlowKind};
use rtpbed_common::settings::Settings;
use rtpbed_common::{DataSize, InputError};

use super::{FlowSetup, Hosts, Launcher, Starter, Traffic};
use crate::browser::{Call, Config, NEGOTIATION_LEAD};
use crate::external::CommandFlow;
use crate::{Error, Result};

/// A call in the place of `video`, if the flow's controller asks for one.
pub(super) fn instead_of(
    video: Arc<dyn Traffic>,
    settings: &mut Settings<'_>,
) -> Result<Arc<dyn Traffic>, InputError> {
    let mut info = FlowInfo::default();
    video.describe(&mut info);
    Ok(match Config::read(settings, &info)? {
        Some(config) => Arc::new(config),
        None => video,
    })
}

impl Traffic for Config {
    fn describe(&self, info: &mut FlowInfo) {
        info.kind = FlowKind::Command;
        Config::describe(self, info);
    }

    fn descriptors(&self, _real_time: bool) -> u64 {
        // Three pipes to each browser, and eleven files.
        17
    }

    fn prepare(&self, _setup: FlowSetup, _peer: SocketAddr) -> Result<Starter<'_>> {
        Err(Error::Input(InputError::new(
            "a browser's call has no sans-I/O ends",
        )))
    }

    fn open(&self, setup: FlowSetup, hosts: &mut Hosts<'_>) -> Result<Launcher<'_>> {
        let call = Call::start(
            self,
            setup.index,
            setup.timeline,
            setup.seed,
            &hosts.sites(setup.index),
            hosts.clock,
        )?;
        hosts.warmup = hosts.warmup.max(NEGOTIATION_LEAD);
        // The call tells the length of SRTP's tag once it has connected.
        hosts
            .commands
            .insert(setup.index, CommandFlow::new(call, DataSize::ZERO));
        Ok(Box::new(|_, _, _| Ok(())))
    }

    fn check(&self) -> Result<(), InputError> {
        self.program().map(drop)
    }

    fn needs_namespaces(&self) -> Option<&'static str> {
        Some("a browser's call")
    }
}
