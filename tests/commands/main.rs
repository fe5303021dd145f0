//! The commands, run as a user runs them.

mod accounting;
mod analyze;
mod bad_input;
mod capture;
mod cases;
mod controllers;
mod default_run;
mod faults;
mod gate;
mod integrity;
mod keep;
mod library;
mod limits;
mod plugins;
mod random_networks;
mod resume;
mod simulated;
mod sockets;
mod stored;
mod suite_report;
mod suites;
mod support;
mod traffic;
mod tutorial;
mod verdicts;
mod video;
