//! TCP cross traffic, from the kernel and from QUIC in its place.

use crate::support::Sandbox;
use crate::{has_namespaces, numbers};

#[test]
fn a_queue_marks_only_the_tcp_flow_that_has_ecn() {
    let sandbox = Sandbox::new();
    // Both flows leave one host, and each has a bottleneck of its own.
    let hop = "[[hop]]\nforward = { rate = '2mbit', delay = '10ms', queue = '1MB', aqm = 'codel' }";
    let flows =
        "[[flow]]\nkind = 'tcp'\nhops = 1\necn = 'classic'\n[[flow]]\nkind = 'tcp'\nhops = 2";
    sandbox.write("s.toml", format!("duration = '3s'\n{hop}\n{hop}\n{flows}"));
    for link in ["sim"]
        .into_iter()
        .chain(has_namespaces().then_some("userspace"))
    {
        sandbox.run(&format!("run s.toml --link {link} --seed 1 --out {link}"));
        let csv = sandbox.read(&format!("{link}/link.csv"));
        let any = |column: &str, hop: f64| {
            let mut rows = numbers(&csv, "hop").into_iter().zip(numbers(&csv, column));
            rows.any(|(own, count)| own == hop && count > 0.0)
        };
        assert!(any("marks", 1.0) && !any("queue_drops", 1.0), "{link}");
        assert!(any("queue_drops", 2.0) && !any("marks", 2.0), "{link}");
    }
}
