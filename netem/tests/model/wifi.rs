//! Wi-Fi against ns-3 3.37 (`scripts/ns3/run.sh wifi`), and against the formulas of Bianchi and of Heusse and others.

use std::time::Duration;

use rand::RngExt;
use rtpbed_common::record::tables::{LinkSample, WifiSample};
use rtpbed_common::{Seed, Timestamp};
use rtpbed_netem::{End, Network, Packet};

use crate::support::*;

const WARM_UP: Duration = Duration::from_secs(1);
const PLAIN: &str = "aggregation=false";

/// UDP flows, a station each, as the ns-3 program has them.
#[derive(Clone, Copy)]
struct Load<'a> {
    wifi: &'a str,
    /// The keys of the first flow.
    first: &'a str,
    up: usize,
    down: usize,
    payload: u64,
    mbps: f64,
    poisson: bool,
    seconds: u64,
}

const LOAD: Load<'_> = Load {
    wifi: PLAIN,
    first: "",
    up: 0,
    down: 0,
    payload: 1_200,
    mbps: 30.0,
    poisson: false,
    seconds: 20,
};

struct Outcome {
    /// Each flow's payload rate.
    mbps: Vec<f64>,
    /// In rising order.
    delays_ms: Vec<f64>,
    reordered: usize,
    /// The last row of each station.
    stations: Vec<WifiSample>,
    links: Vec<LinkSample>,
}

impl Outcome {
    fn total(&self) -> f64 {
        self.mbps.iter().sum()
    }

    fn ratio(&self, part: fn(&WifiSample) -> u64, whole: fn(&WifiSample) -> u64) -> f64 {
        self.stations.iter().map(part).sum::<u64>() as f64
            / self.stations.iter().map(whole).sum::<u64>() as f64
    }
}

fn play(load: Load<'_>) -> Outcome {
    let (count, start) = (load.up + load.down, Timestamp::from_secs(1_000));
    let flow = |flow| {
        let direction = if flow < load.up {
            "backward"
        } else {
            "forward"
        };
        format!(
            "[[flow]]; direction='{direction}'; {};",
            if flow == 0 { load.first } else { "" }
        )
    };
    let scenario = format!(
        "[wifi]; {}; {}",
        load.wifi,
        String::from_iter((0..count).map(flow))
    );
    let mut network = Network::new(&topology(&scenario), start, Seed(1));
    let (mut rng, gap) = (
        Seed(1).rng("load"),
        Duration::from_secs_f64((8 * load.payload) as f64 * count as f64 / load.mbps / 1e6),
    );
    let mut due = Vec::from_iter((0..count).map(|_| start + gap.mul_f64(rng.random())));
    let end = start + WARM_UP + Duration::from_secs(load.seconds);
    let (mut mbps, mut delays_ms, mut newest, mut reordered) =
        (vec![0.0; count], Vec::new(), vec![start; count], 0);
    while let Some((now, flow)) = due
        .iter()
        .copied()
        .zip(0..)
        .min()
        .filter(|next| next.0 < end)
    {
        while let Some((time, packet)) = network.poll(now) {
            let sent =
                Timestamp::from_nanos(i64::from_be_bytes(packet.data[..].try_into().unwrap()));
            reordered += usize::from(std::mem::replace(&mut newest[packet.flow], sent) > sent);
            if time >= start + WARM_UP {
                mbps[packet.flow] += (8 * load.payload) as f64 / load.seconds as f64 / 1e6;
                delays_ms.push(time.seconds_since(sent) * 1e3);
            }
        }
        let (size, data) = (
            bytes(load.payload + 28),
            now.nanos().to_be_bytes().to_vec().into(),
        );
        network.send(
            now,
            Packet {
                flow,
                to: End::Sink,
                size,
                ecn: Default::default(),
                data,
            },
        );
        due[flow] += gap.mul_f64(if load.poisson {
            rng.sample(rand_distr::Exp1)
        } else {
            1.0
        });
    }
    network.finish();
    delays_ms.sort_by(f64::total_cmp);
    let mut stations: Vec<WifiSample> = network.journal().rows();
    stations.drain(..stations.len() - count);
    stations.sort_by_key(|row| row.flow);
    Outcome {
        mbps,
        delays_ms,
        reordered,
        stations,
        links: network.journal().rows(),
    }
}

#[test]
fn saturated_throughput_is_that_of_ns3() {
    let both = "aggregation=true";
    for (load, ns3) in [
        (Load { down: 1, ..LOAD }, 24.53),
        (
            Load {
                down: 1,
                wifi: both,
                mbps: 55.0,
                ..LOAD
            },
            47.14,
        ),
        (Load { down: 16, ..LOAD }, 24.55),
        (Load { up: 16, ..LOAD }, 21.76),
        (
            Load {
                down: 1,
                wifi: "aggregation=false; mcs=0",
                mbps: 8.0,
                ..LOAD
            },
            5.41,
        ),
        (
            Load {
                down: 1,
                wifi: "aggregation=false; mcs=7",
                payload: 200,
                mbps: 10.0,
                ..LOAD
            },
            7.05,
        ),
        (
            Load {
                down: 1,
                wifi: "mcs=15",
                mbps: 130.0,
                seconds: 5,
                ..LOAD
            },
            116.40,
        ),
        (
            Load {
                up: 4,
                mbps: 35.0,
                ..LOAD
            },
            24.61,
        ),
        (
            Load {
                up: 8,
                wifi: "aggregation=false; mcs=3",
                mbps: 24.0,
                ..LOAD
            },
            14.82,
        ),
        (
            Load {
                up: 8,
                down: 8,
                mbps: 48.0,
                ..LOAD
            },
            23.17,
        ),
        (
            Load {
                up: 4,
                wifi: both,
                mbps: 60.0,
                ..LOAD
            },
            40.21,
        ),
        (
            Load {
                up: 16,
                wifi: both,
                mbps: 60.0,
                ..LOAD
            },
            31.17,
        ),
    ] {
        let own = play(load).total();
        println!(
            "{} up, {} down, {}: {own:.2} Mbit/s, and {ns3} in ns-3",
            load.up, load.down, load.wifi
        );
        assert_near(own, ns3, ns3 * 0.05);
    }
}

#[test]
fn delay_at_four_fifths_of_the_load_is_that_of_ns3() {
    let delays = play(Load {
        up: 16,
        mbps: 17.4,
        poisson: true,
        seconds: 40,
        ..LOAD
    })
    .delays_ms;
    let (p50, p95) = (median(&delays), delays[delays.len() * 95 / 100]);
    println!("median {p50:.3} ms, p95 {p95:.3} ms");
    assert_near(p50, 0.415, 0.04);
    assert_near(p95, 2.477, 0.25);
}

/// Mbit/s of payload and the probability of a collision: equations 7, 9 and 13 of Bianchi (2000), with W = 16 and m = 6.
fn bianchi(stations: i32) -> (f64, f64) {
    let attempt =
        |p: f64| 2.0 / (17.0 + 16.0 * p * (0..6).map(|stage| (2.0 * p).powi(stage)).sum::<f64>());
    let collision = (0..1_000).fold(0.0, |p, _| {
        0.9 * p + 0.1 * (1.0 - (1.0 - attempt(p)).powi(stations - 1))
    });
    let tau = attempt(collision);
    let (idle, success) = (
        (1.0 - tau).powi(stations),
        f64::from(stations) * tau * (1.0 - collision),
    );
    // In µs: a frame of 236, AIFS of 43, and for a success SIFS of 16 and an acknowledgment of 28.
    (
        success * 9_600.0 / (idle * 9.0 + success * 323.0 + (1.0 - idle - success) * 279.0),
        collision,
    )
}

#[test]
fn contention_follows_bianchis_formula() {
    for up in [2, 5, 10, 20, 50] {
        // He has no retry limit.
        let outcome = play(Load {
            up,
            wifi: "aggregation=false; retry_limit=255",
            mbps: 50.0,
            ..LOAD
        });
        let (mbps, collision) = bianchi(up as i32);
        let collided = outcome.ratio(|row| row.collisions, |row| row.transmissions);
        println!(
            "{up} stations: {:.2} Mbit/s of {mbps:.2}; {collided:.3} collide, of {collision:.3}",
            outcome.total()
        );
        assert_near(outcome.total(), mbps, mbps * 0.03);
        assert_near(collided, collision, 0.03);
    }
}

#[test]
fn a_slow_station_holds_a_fast_one_to_its_own_rate() {
    // The performance anomaly. A frame at MCS 0 takes 1,600 µs and its acknowledgment 44.
    let outcome = play(Load {
        down: 2,
        first: "wifi.mcs='11, 0@500ms'",
        ..LOAD
    });
    let expected = 9_600.0 / (390.5 + (110.5 + 1_600.0 + 16.0 + 44.0));
    outcome
        .mbps
        .iter()
        .for_each(|mbps| assert_near(*mbps, expected, expected * 0.01));
    let [slow, fast] = &outcome.stations[..] else {
        panic!()
    };
    assert_eq!((slow.mcs, fast.mcs), (0, 11));
    assert_near(fast.airtime_ms / fast.frames as f64, 0.280, 1e-6);
}

#[test]
fn frames_in_error_are_sent_again_up_to_the_limit_and_stay_in_order() {
    for wifi in ["aggregation=false", "aggregation=true"] {
        let wifi = &format!("{wifi}; frame_error_rate='40%'; retry_limit=3");
        let outcome = play(Load {
            down: 1,
            wifi,
            mbps: 8.0,
            poisson: true,
            ..LOAD
        });
        let first_tries = |row: &WifiSample| row.frames - row.retries;
        assert_near(
            outcome.ratio(|row| row.retry_drops, first_tries),
            0.4_f64.powi(3),
            0.006,
        );
        assert_near(
            outcome.ratio(|row| row.frames, first_tries),
            1.0 + 0.4 + 0.16,
            0.02,
        );
        assert_eq!(outcome.reordered, 0);
    }
}

#[test]
fn the_capacity_is_what_was_sent_and_what_the_unused_time_could_carry() {
    // A packet of 1,500 bytes takes 280 µs, and 154.5 more with its backoff and its acknowledgment.
    let saturated = 12_000.0 / 434.5;
    for offered in [1.0, 40.0] {
        let links = play(Load {
            down: 1,
            payload: 1_472,
            mbps: offered,
            seconds: 5,
            ..LOAD
        })
        .links;
        let downlink = links
            .iter()
            .step_by(2)
            .skip(1)
            .take(50)
            .map(|row| row.capacity_bps.unwrap().bps() / 1e6);
        assert_near(mean(&Vec::from_iter(downlink)), saturated, saturated * 0.02);
    }
}
