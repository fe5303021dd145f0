//! The `rtpbed` command.

fn main() -> std::process::ExitCode {
    rtpbed::main(&Default::default())
}
