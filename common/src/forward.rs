//! For an [`Endpoint`](crate::endpoint::Endpoint) that wraps another.

/// Writes the named methods of `Endpoint` as calls of the same on a field.
#[macro_export]
macro_rules! forward {
    ($field:ident: $($method:ident),+) => {
        $($crate::forward!(@$method $field);)+
    };
    (@handle_datagram $field:ident) => {
        fn handle_datagram(&mut self, now: Timestamp, arrival: Timestamp, datagram: Datagram) {
            self.$field.handle_datagram(now, arrival, datagram);
        }
    };
    (@poll_transmit $field:ident) => {
        fn poll_transmit(&mut self, now: Timestamp) -> Option<Datagram> {
            self.$field.poll_transmit(now)
        }
    };
    (@next_deadline $field:ident) => {
        fn next_deadline(&self) -> Option<Timestamp> {
            self.$field.next_deadline()
        }
    };
    (@close $field:ident) => {
        fn close(&mut self, now: Timestamp) {
            self.$field.close(now);
        }
    };
    (@is_finished $field:ident) => {
        fn is_finished(&self) -> bool {
            self.$field.is_finished()
        }
    };
    (@journal $field:ident) => {
        fn journal(&mut self) -> &mut Journal {
            self.$field.journal()
        }
    };
    (@report $field:ident) => {
        fn report(&self, status: &mut Status) {
            self.$field.report(status);
        }
    };
}
