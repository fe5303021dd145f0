//! The criteria of RFC 9743, sections 5 to 7, in its order. A case belongs to the section that is in its name.

/// What a criterion's table shows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum View {
    /// The flows under test over the whole run.
    Whole,
    /// Their rates before, during and after what happens from 20 s to 40 s.
    Event,
    /// Each video flow by itself.
    Flows,
    /// What a long transfer suffers.
    Harm,
    /// How long short transfers take.
    Completion,
    /// Every case in which a circuit breaker tripped.
    Breakers,
    /// Nothing: a testbed cannot measure it.
    Prose,
}

pub(super) struct Criterion {
    pub(super) section: &'static str,
    pub(super) title: &'static str,
    pub(super) view: View,
    /// What the author has to write beside any figures.
    pub(super) prose: &'static str,
}

const fn criterion(
    section: &'static str,
    title: &'static str,
    view: View,
    prose: &'static str,
) -> Criterion {
    Criterion {
        section,
        title,
        view,
        prose,
    }
}

#[rustfmt::skip]
pub(super) const CRITERIA: &[Criterion] = &[
    criterion("5.1.1", "Protection Against Congestion Collapse", View::Event, "When does the sender stop, or back off fully? These runs record the trips of circuit breakers and do not act on them."),
    criterion("5.1.2", "Protection Against Bufferbloat", View::Whole, ""),
    criterion("5.1.3", "Protection Against High Packet Loss", View::Whole, ""),
    criterion("5.1.4", "Fairness Within the Proposed Congestion Control Algorithm", View::Flows, ""),
    criterion("5.1.5", "Short Flows", View::Flows, ""),
    criterion("5.2", "Mixed Algorithm Behavior", View::Event, "A loss of all feedback must lead to backoff. If the controller does not slow down here, say that the sender acts on the circuit breaker that tripped."),
    criterion("5.2.1", "Existing General-Purpose Congestion Control", View::Harm, ""),
    criterion("5.2.2", "Real-Time Congestion Control", View::Flows, ""),
    criterion("5.2.3", "Short and Long Flows", View::Completion, ""),
    criterion("5.3.1", "Differences with Congestion Control Principles", View::Prose, "Explain any deviation from RFC 2914 and RFC 7141."),
    criterion("5.3.2", "Incremental Deployment", View::Prose, "Say whether it can be deployed step by step, how it fares with middleboxes, and how any limit on its scope is enforced."),
    criterion("6.1", "Paths with Tail-Drop Queues", View::Whole, ""),
    criterion("6.2", "Tunnel Behavior", View::Whole, "Discuss any other signal that it takes from the path, and congestion control nested in a tunnel."),
    criterion("6.3", "Wired Paths", View::Whole, ""),
    criterion("6.4", "Wireless Paths", View::Whole, "Add mobile links, which `suite --link-traces` runs from measured traces."),
    criterion("7.1", "Active Queue Management (AQM)", View::Whole, "Show that its reaction to CE meets the requirements of the ECT codepoint that it sets."),
    criterion("7.2", "Operation with the Envelope Set by Network Circuit Breakers", View::Breakers, "Relate these trips, which are those of RFC 8083 in the sender, to breakers in the network (RFC 8084)."),
    criterion("7.3", "Paths with Varying Delay", View::Event, ""),
    criterion("7.4", "Internet of Things and Constrained Nodes", View::Whole, "State its cost in processing, memory and power."),
    criterion("7.5", "Paths with High Delay", View::Whole, ""),
    criterion("7.6", "Misbehaving Nodes", View::Flows, "Discuss senders and routers that misbehave, and outside attackers."),
    criterion("7.7", "Extreme Packet Reordering", View::Event, ""),
    criterion("7.8", "Transient Events", View::Event, ""),
    criterion("7.9", "Sudden Changes in the Path", View::Event, ""),
    criterion("7.10", "Multipath Transport", View::Prose, "If it uses several paths, evaluate failover and shared bottlenecks. A flow has one path here."),
    criterion("7.11", "Data Centers", View::Prose, "If it is meant for data centers, say which algorithms can safely share one with it."),
];
