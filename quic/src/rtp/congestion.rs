//! QUIC's own congestion control under the media's, and telling when it holds a packet back.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use quinn_proto::RttEstimator;
use quinn_proto::congestion::{
    BbrConfig, Controller, ControllerFactory, CubicConfig, NewRenoConfig,
};

/// A window that never fills. Above 32 bits it also turns quinn's pacer off.
const OPEN_WINDOW: u64 = 1 << 32;

rtpbed_common::keywords! {
    /// QUIC's congestion control. `Reno` is the name that cross traffic has for `NewReno`.
    pub(super) enum Congestion {
        Open = "open",
        NewReno = "newreno",
        Reno = "reno",
        Cubic = "cubic",
        Bbr = "bbr",
    }
}

/// Makes a connection's controller, and notes when its window is consulted.
///
/// quinn does not say whether it holds data back. But in looking for a packet to send it consults the window only if
/// it has data, so if it then sends nothing, it is blocked.
pub(super) struct Watch {
    congestion: Congestion,
    consulted: AtomicBool,
}

impl Watch {
    pub(super) fn new(congestion: Congestion) -> Arc<Self> {
        let consulted = AtomicBool::new(false);
        Arc::new(Self {
            congestion,
            consulted,
        })
    }

    /// Whether the window has been consulted since the last call.
    pub(super) fn take(&self) -> bool {
        self.consulted.swap(false, Relaxed)
    }
}

impl ControllerFactory for Watch {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let factory: Option<Arc<dyn ControllerFactory>> = match self.congestion {
            Congestion::Open => None,
            Congestion::NewReno | Congestion::Reno => Some(Arc::new(NewRenoConfig::default())),
            Congestion::Cubic => Some(Arc::new(CubicConfig::default())),
            Congestion::Bbr => Some(Arc::new(BbrConfig::default())),
        };
        Box::new(Watched {
            inner: factory.map(|factory| factory.build(now, mtu)),
            watch: self,
        })
    }
}

struct Watched {
    /// `None` holds the window open.
    inner: Option<Box<dyn Controller>>,
    watch: Arc<Watch>,
}

impl Controller for Watched {
    fn on_sent(&mut self, now: Instant, bytes: u64, number: u64) {
        if let Some(inner) = &mut self.inner {
            inner.on_sent(now, bytes, number);
        }
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, idle: bool, rtt: &RttEstimator) {
        if let Some(inner) = &mut self.inner {
            inner.on_ack(now, sent, bytes, idle, rtt);
        }
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, idle: bool, largest: Option<u64>) {
        if let Some(inner) = &mut self.inner {
            inner.on_end_acks(now, in_flight, idle, largest);
        }
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost: u64) {
        if let Some(inner) = &mut self.inner {
            inner.on_congestion_event(now, sent, persistent, lost);
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        if let Some(inner) = &mut self.inner {
            inner.on_mtu_update(mtu);
        }
    }

    fn window(&self) -> u64 {
        self.watch.consulted.store(true, Relaxed);
        self.inner
            .as_ref()
            .map_or(OPEN_WINDOW, |inner| inner.window())
    }

    fn initial_window(&self) -> u64 {
        self.inner
            .as_ref()
            .map_or(OPEN_WINDOW, |inner| inner.initial_window())
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self {
            inner: self.inner.as_ref().map(|inner| inner.clone_box()),
            watch: Arc::clone(&self.watch),
        })
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
