//! Other people's programs as the two ends of a flow.

mod flow;
mod pair;
mod process;
mod programs;

pub(crate) use flow::{CommandFlow, Peers, Stage};
pub(crate) use pair::ProgramPair;
pub(crate) use programs::{CONTROLLER_PREFIX, Programs};
