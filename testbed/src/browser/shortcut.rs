//! A direct connection between a call's two hosts, over which ICE and DTLS complete before the run.
//!
//! The link carries nothing until the run begins, and a handshake over it would delay the flow by four round trips.

use std::io;
use std::process::Command;

use rtpbed_netem::Site;

pub(super) struct Shortcut {
    device: String,
    near: Site,
}

impl Shortcut {
    /// Routes the addresses of flow number `index` over a new veth pair. `far_process` runs at the second of the `sites`.
    pub(super) fn open(index: usize, sites: &[Site; 2], far_process: u32) -> io::Result<Self> {
        let device = format!("direct{index}");
        ip(
            &sites[0],
            &format!("link add {device} type veth peer name {device} netns {far_process}"),
        )?;
        for (own, peer) in [(&sites[0], &sites[1]), (&sites[1], &sites[0])] {
            ip(own, &format!("link set {device} up"))?;
            ip(
                own,
                &format!("route prepend {} dev {device} src {}", peer.ip(), own.ip()),
            )?;
        }
        Ok(Self {
            device,
            near: sites[0].clone(),
        })
    }

    /// Removes the pair, and with it both routes.
    pub(super) fn close(self) -> io::Result<()> {
        ip(&self.near, &format!("link delete {}", self.device))
    }
}

fn ip(site: &Site, arguments: &str) -> io::Result<()> {
    let mut path = std::env::var_os("PATH").unwrap_or_default();
    path.push(":/usr/sbin:/sbin");
    let mut command = Command::new("ip");
    site.confine(command.args(arguments.split(' ')).env("PATH", path));
    let output = command.output()?;
    match output.status.success() {
        true => Ok(()),
        false => Err(io::Error::other(format!(
            "`ip {arguments}` failed: {}",
            String::from_utf8_lossy(&output.stderr).trim()
        ))),
    }
}
