//! The sender, router and receiver that `netns.sh` builds, and the addresses that it gives them.
//!
//! Each flow has a pair of addresses of its own, so a packet's destination tells its path.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use rtpbed_common::record::Direction;

use super::namespace::{Namespace, Sandbox};
use super::script::{Script, tool};
use crate::{End, Path, Site, Unavailable};

/// The number in the addresses of the host that each direction leads to.
const HOST_NUMBERS: [(Direction, u8); 2] = [(Direction::Forward, 19), (Direction::Backward, 18)];
/// The next hop of each host's IPv4 routes.
const GATEWAY: Ipv4Addr = Ipv4Addr::new(169, 254, 0, 1);

#[derive(Debug)]
pub(super) struct Hosts {
    /// The host that each [`Direction`] leads to.
    ends: [Arc<Namespace>; 2],
    pub(super) router: Namespace,
    paths: Vec<Path>,
}

impl Hosts {
    /// Runs `netns.sh up` with `options`, which must give one `--path` for each of `paths`.
    pub(super) fn build(
        sandbox: &Sandbox,
        paths: &[Path],
        options: impl Iterator<Item = String>,
    ) -> Result<Self, Unavailable> {
        let arguments: Vec<String> = ["up".into()].into_iter().chain(options).collect();
        Script::Netns.run(sandbox, &arguments)?;
        let open = |name| sandbox.namespace(name).map_err(cannot_enter);
        Ok(Self {
            ends: [
                open("rtpbed-receiver")?.into(),
                open("rtpbed-sender")?.into(),
            ],
            router: open("rtpbed-router")?,
            paths: paths.to_vec(),
        })
    }

    pub(super) fn site(&self, flow: usize, end: End) -> Site {
        let way = self.paths[flow].way(end) as usize;
        let [high, low] = (flow as u16 + 1).to_be_bytes();
        let ip = Ipv4Addr::new(198, HOST_NUMBERS[way].1, high, low);
        Site::inside(&self.ends[way], ip.into())
    }
}

/// Sets the `ecn` feature on the route from `own` to `peer`.
///
/// Linux has no socket option for it, and the sysctl `tcp_ecn` would reach every flow of the host. The default of that
/// sysctl accepts ECN, so the other end needs nothing.
pub(crate) fn request_tcp_ecn(host: &Namespace, own: IpAddr, peer: IpAddr) -> io::Result<()> {
    let route = format!("{peer} via {GATEWAY} dev eth0 onlink src {own} features ecn");
    let mut command = tool("ip");
    host.confine(command.args(["route", "change"]).args(route.split(' ')));
    let output = command.output()?;
    if output.status.success() {
        return Ok(());
    }
    let cause = String::from_utf8_lossy(&output.stderr);
    Err(io::Error::other(format!("ip failed: {}", cause.trim())))
}

pub(super) fn cannot_enter(error: io::Error) -> Unavailable {
    let cause = format!("cannot use the namespaces: {error}");
    Unavailable::new(cause, "use --link relay")
}

/// The flow that `destination` belongs to, and the way that packets to it go.
pub(super) fn locate(destination: IpAddr) -> Option<(usize, Direction)> {
    let (host, number) = match destination {
        IpAddr::V4(ip) => match ip.octets() {
            [198, host, high, low] => (host, u16::from_be_bytes([high, low])),
            _ => return None,
        },
        IpAddr::V6(ip) => match ip.segments() {
            [0xfd88, 0x68, 0x18, 0, 0, 0, 0, number] => (18, number),
            [0xfd88, 0x68, 0x19, 0, 0, 0, 0, number] => (19, number),
            _ => return None,
        },
    };
    let (way, _) = HOST_NUMBERS.iter().find(|row| row.1 == host)?;
    Some((usize::from(number.checked_sub(1)?), *way))
}
