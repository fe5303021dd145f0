//! The `rtpbed` command.

fn main() {}
