//! A flow that other people's programs send and receive.

use std::net::SocketAddr;
use std::sync::Arc;

use rtpbed_common::InputError;
use rtpbed_common::record::{FLOWS, FlowInfo, FlowKind};
use rtpbed_common::settings::Settings;

use super::{FlowSetup, Hosts, Launcher, Starter, Traffic};
use crate::external::{CommandFlow, ProgramPair, Programs};
use crate::{Error, Result};

pub(super) fn read(settings: &mut Settings<'_>) -> Result<Arc<dyn Traffic>, InputError> {
    let programs = Programs::read_flow(settings)?;
    Ok(of(programs, settings))
}

/// `programs` as the traffic of the flow that `settings` describe.
pub(super) fn of(programs: Programs, settings: &mut Settings<'_>) -> Arc<dyn Traffic> {
    settings.depend_on(programs.files());
    Arc::new(programs)
}

impl Traffic for Programs {
    fn describe(&self, info: &mut FlowInfo) {
        (info.kind, info.controller) = (FlowKind::Command, Some(self.label.clone()));
        (info.min_rate_bps, info.max_rate_bps) = self.rates.unzip();
    }

    fn descriptors(&self, _real_time: bool) -> u64 {
        8
    }

    fn prepare(&self, _setup: FlowSetup, _peer: SocketAddr) -> Result<Starter<'_>> {
        Err(Error::Input(InputError::new(
            "a command flow has no sans-I/O ends",
        )))
    }

    fn open(&self, setup: FlowSetup, hosts: &mut Hosts<'_>) -> Result<Launcher<'_>> {
        let folder = hosts.folder.ok_or_else(|| {
            InputError::new("a command flow needs a folder for its programs' output")
        })?;
        let folder = folder.join(FLOWS).join(&setup.name);
        std::fs::create_dir_all(&folder)?;
        let pair = ProgramPair::new(
            self,
            setup.index,
            &setup.timeline,
            setup.seed,
            hosts.sites(setup.index),
            &folder,
        )?;
        hosts.warmup = hosts.warmup.max(self.warmup);
        hosts
            .commands
            .insert(setup.index, CommandFlow::new(pair, self.srtp_tag));
        // The capturing thread starts the programs, and records for them.
        Ok(Box::new(|_, _, _| Ok(())))
    }

    fn check(&self) -> Result<(), InputError> {
        self.check_installed()
    }

    fn needs_namespaces(&self) -> Option<&'static str> {
        Some("a command flow")
    }
}
