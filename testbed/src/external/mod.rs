//! Other people's programs as the two ends of a flow.

mod flow;
mod process;
mod programs;

pub(crate) use flow::{CommandFlow, Stage};
pub(crate) use programs::{CONTROLLER_PREFIX, Programs};
