//! The analysis on inputs whose answers are worked out by hand, or known from other tools.

mod captures;
mod checks;
mod limits;
mod logs;
mod matching;
mod metrics;
mod playout;
mod report;
mod runs;
mod support;
mod tables;
mod tunnels;
