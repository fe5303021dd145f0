use std::time::Duration;

use rtpbed_test_support::skip;

use super::*;
use rtpbed_common::endpoint::Ecn;

async fn next(socket: &mut Socket) -> (Timestamp, Datagram) {
    loop {
        match socket.try_recv().unwrap() {
            Some(received) => return received,
            None => socket.readable().await.unwrap(),
        }
    }
}

#[tokio::test]
async fn carries_ecn_both_ways_on_both_families() {
    let clock = Clock::start();
    let Ok(mut receiver) = Socket::bind("[::]:0".parse().unwrap(), clock) else {
        return skip("this machine has no IPv6");
    };
    let port = receiver.local_addr().unwrap().port();
    for host in ["127.0.0.1", "::1"] {
        let address = |port| SocketAddr::new(host.parse().unwrap(), port);
        let Ok(mut sender) = Socket::bind(address(0), clock) else {
            return skip(format!("this machine has no {host}"));
        };
        for ecn in [Ecn::NotEct, Ecn::Ect1, Ecn::Ect0, Ecn::Ce] {
            let (peer, payload) = (address(port), Bytes::from_static(b"x"));
            let sent = Datagram { peer, ecn, payload };
            sender.send(&sent).unwrap();
            let (_, echo) = next(&mut receiver).await;
            receiver.send(&echo).unwrap();
            assert_eq!(next(&mut sender).await.1, sent);
        }
    }
}

#[tokio::test]
async fn a_batch_arrives_as_its_datagrams_however_it_is_read() {
    let clock = Clock::start();
    let bind = || Socket::bind("127.0.0.1:0".parse().unwrap(), clock).unwrap();
    let (sender, mut receiver) = (bind(), bind());
    let datagram = |(fill, size)| Datagram {
        peer: receiver.local_addr().unwrap(),
        ecn: Ecn::Ect1,
        payload: vec![fill; size].into(),
    };
    let batch = [(1, 1_200), (2, 1_200), (3, 7)].map(datagram);
    for batched in [true, false] {
        receiver.set_batched_reads(batched).unwrap();
        sender.send_batch(&batch).unwrap();
        // Nothing tells of a batch's arrival.
        tokio::time::sleep(Duration::from_millis(100)).await;
        for sent in &batch {
            let (_, got) = next(&mut receiver).await;
            assert_eq!((got.ecn, &got.payload), (sent.ecn, &sent.payload));
        }
        assert_eq!(receiver.try_recv().unwrap(), None);
    }
}

#[tokio::test]
async fn a_departure_lies_between_the_call_and_the_arrival() {
    let clock = Clock::start();
    let bind = || Socket::bind("127.0.0.1:0".parse().unwrap(), clock).unwrap();
    let (mut sender, mut receiver) = (bind(), bind());
    let datagram = Datagram::plain(receiver.local_addr().unwrap(), vec![0; 1_200].into());
    sender.set_stamps_departures(true);
    // Its stamp is left unread, and must not be taken for the next one's.
    sender.send(&datagram).unwrap();
    next(&mut receiver).await;
    tokio::time::sleep(Duration::from_millis(5)).await;
    let handed = clock.now();
    // Converting a stamp between the clocks is good to some microseconds.
    let slack = Duration::from_millis(1);
    std::thread::sleep(slack);
    sender.send(&datagram).unwrap();
    let left = sender.departure(handed).unwrap();
    assert!(handed < left && left < next(&mut receiver).await.0 + slack);
    assert_eq!(
        (sender.departure(handed), sender.try_recv().unwrap()),
        (None, None)
    );
}

#[tokio::test]
async fn a_wildcard_answers_from_the_address_that_was_written_to() {
    let clock = Clock::start();
    for wildcard in ["0.0.0.0:0", "[::]:0"] {
        let Ok(mut receiver) = Socket::bind(wildcard.parse().unwrap(), clock) else {
            return skip(format!("this machine cannot bind {wildcard}"));
        };
        let mut sender = Socket::bind("127.0.0.1:0".parse().unwrap(), clock).unwrap();
        // By its routes alone, the kernel would answer from 127.0.0.1.
        let peer = SocketAddr::from(([127, 0, 0, 2], receiver.local_addr().unwrap().port()));
        sender
            .send(&Datagram::plain(peer, Bytes::from_static(b"x")))
            .unwrap();
        let (_, echo) = next(&mut receiver).await;
        receiver.send(&echo).unwrap();
        assert_eq!(next(&mut sender).await.1.peer, peer);
    }
}

#[tokio::test]
async fn a_stalled_reader_keeps_arrival_times_and_owns_its_drops() {
    let clock = Clock::start();
    let bind = || Socket::bind("127.0.0.1:0".parse().unwrap(), clock).unwrap();
    let (sender, mut receiver) = (bind(), bind());
    // The kernel turns timestamping on a moment after the first socket asks for it.
    std::thread::sleep(Duration::from_millis(200));
    let datagram = Datagram::plain(receiver.local_addr().unwrap(), vec![0; 8_000].into());
    (0..2_000).for_each(|_| sender.send(&datagram).unwrap());
    std::thread::sleep(Duration::from_millis(200));
    let reading_began = clock.now();
    let arrivals: Vec<_> = std::iter::from_fn(|| receiver.try_recv().unwrap()).collect();
    assert!(arrivals[0].0 < reading_began - Duration::from_millis(100));
    assert!(arrivals.len() < 2_000);
    assert_eq!(arrivals.len() as u64 + receiver.drops().unwrap(), 2_000);
}
