//! The commands, run as a user runs them.

mod analyze;
mod bad_input;
mod capture;
mod controllers;
mod default_run;
mod faults;
mod limits;
mod plugins;
mod resume;
mod simulated;
mod sockets;
mod stored;
mod suites;
mod support;
mod traffic;
mod verdicts;
mod video;
