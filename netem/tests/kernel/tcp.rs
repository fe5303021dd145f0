//! The kernel's TCP, and IPv6, across the link.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::process::Command;
use std::thread;

use rtpbed_netem::{End, Site};
use socket2::{Domain, Type};

use crate::Kind;
use crate::support::*;

crate::on_both! {
    timed: [tcp_sees_the_loss_and_no_packet_exceeds_the_mtu],
    untimed: [ipv6_takes_its_flows_path],
}

fn proc_net(site: &Site, file: &str) -> String {
    let mut command = Command::new("cat");
    site.confine(command.arg(format!("/proc/net/{file}")));
    String::from_utf8(command.output().unwrap().stdout).unwrap()
}

/// The numbers on the last line of a site's file in `/proc/net` that starts with `name`.
fn counters(site: &Site, file: &str, name: &str) -> Vec<f64> {
    let text = proc_net(site, file);
    let line = text
        .lines()
        .rev()
        .find_map(|line| line.trim().strip_prefix(name));
    line.unwrap()
        .split_whitespace()
        .map(|word| word.parse().unwrap())
        .collect()
}

fn tcp_sees_the_loss_and_no_packet_exceeds_the_mtu(kind: Kind) {
    let Some((mut backend, records)) =
        kind.build("[forward]; rate='50mbit'; delay='1ms'; loss='1%'")
    else {
        return;
    };
    backend
        .start(records.clock.now(), records.folder())
        .unwrap();
    let (source, sink) = (backend.site(0, End::Source), backend.site(0, End::Sink));
    let (listener, sender) = (
        sink.bind(Type::STREAM).unwrap(),
        source.bind(Type::STREAM).unwrap(),
    );
    listener.listen(1).unwrap();
    sender.set_tcp_congestion(b"reno").unwrap();
    sender.connect(&listener.local_addr().unwrap()).unwrap();
    let data: Vec<u8> = (0..24_000_000u32).map(|n| (n % 251) as u8).collect();
    let mut received = Vec::new();
    thread::scope(|scope| {
        scope.spawn(|| TcpStream::from(sender).write_all(&data).unwrap());
        let (mut stream, _) = listener.accept().unwrap();
        stream.set_read_timeout(Some(ms(30_000))).unwrap();
        stream.read_to_end(&mut received).unwrap();
    });
    assert!(received == data);

    let (tcp, device) = (
        counters(&source, "snmp", "Tcp:"),
        counters(&source, "dev", "eth0:"),
    );
    let (segments, retransmitted, sent_bytes, sent_frames) =
        (tcp[10], tcp[11], device[8], device[9]);
    backend.finish().unwrap();
    let lost = records.rows().last().unwrap().random_losses as f64;
    // The kernel's loss takes no seed. Of 16,700 segments the share lost has a deviation of 0.077 %, and the bound
    // is five of those. Segments that crossed the link in lumps would be lost far more rarely.
    assert_near(lost / segments, 0.01, 0.004);
    // A lost acknowledgment or FIN needs no segment sent again, and a probe of the tail may be needless.
    assert_near(retransmitted, lost, 5.0);
    assert!(
        sent_bytes / sent_frames <= 1_514.0,
        "{sent_bytes} bytes in {sent_frames} frames"
    );
}

fn ipv6_takes_its_flows_path(kind: Kind) {
    if std::fs::read_to_string("/proc/sys/net/ipv6/conf/default/disable_ipv6")
        .ok()
        .as_deref()
        != Some("0\n")
    {
        return crate::skip("this machine has no IPv6");
    }
    let Some((mut backend, records)) = kind.build("[[flow]]; [[flow]]; extra_delay='50ms'") else {
        return;
    };
    backend
        .start(records.clock.now(), records.folder())
        .unwrap();
    let [source, sink] = [End::Source, End::Sink].map(|end| {
        let socket = backend
            .site(1, end)
            .socket(Domain::IPV6, Type::DGRAM)
            .unwrap();
        socket
            .bind(&"[::]:5004".parse::<SocketAddr>().unwrap().into())
            .unwrap();
        socket.set_read_timeout(Some(ms(10_000))).unwrap();
        UdpSocket::from(socket)
    });
    let (began, mut buffer) = (records.clock.now(), [0; 4_000]);
    // This is larger than the MTU, and so goes in fragments.
    source.send_to(&[7; 3_000], "[fd88:68:19::2]:5004").unwrap();
    let (length, peer) = sink.recv_from(&mut buffer).unwrap();
    assert_eq!(
        (length, peer.to_string().as_str()),
        (3_000, "[fd88:68:18::2]:5004")
    );
    sink.send_to(b"back", peer).unwrap();
    assert_eq!(source.recv(&mut buffer).unwrap(), 4);
    assert!(records.clock.now() - began >= ms(100));
    backend.finish().unwrap();
}
