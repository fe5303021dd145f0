//! `rtpbed._native`, the module behind the Python package. `python/rtpbed/_native.pyi` has its types.
#![cfg(feature = "extension")]

mod episode;
mod errors;
mod messages;
mod observer;
mod results;
mod run;
mod worker;

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;

use pyo3::prelude::*;

/// Runs the command line, and gives its exit code. `command` starts another rtpbed, and `library` is this module's file.
#[pyfunction]
fn main(
    py: Python<'_>,
    arguments: Vec<OsString>,
    command: PathBuf,
    library: PathBuf,
) -> PyResult<u8> {
    rtpbed_testbed::program::set(command, library);
    let code = py
        .detach(|| errors::guarded(|| Ok(rtpbed::embedding::main(arguments, &Default::default()))));
    // Rust's runtime would do this at the exit.
    let _ = std::io::stdout().flush();
    code
}

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::{
        episode::{Episode, link_traces},
        main,
        messages::take_messages,
        observer::Observer,
        results::{Analysis, read_json, table},
        run::run,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
    #[pymodule_export]
    const ERROR_VARIABLE: &str = rtpbed_testbed::ERROR_VARIABLE;
    #[pymodule_export]
    const PARENT_VARIABLE: &str = rtpbed_testbed::PARENT_VARIABLE;
    #[pymodule_export]
    const HOSTED: &str = super::run::HOSTED;
}
