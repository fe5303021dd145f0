//! Errors and panics as the package's exceptions.

use std::panic::{AssertUnwindSafe, catch_unwind};

use pyo3::prelude::*;

pyo3::import_exception!(rtpbed._errors, InputError);
pyo3::import_exception!(rtpbed._errors, RunError);

/// Does `work`, whose errors get the command line's words. PyO3's own exception for a panic is no `Exception`.
pub(crate) fn guarded<T>(work: impl FnOnce() -> anyhow::Result<T>) -> PyResult<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(error)) if rtpbed::embedding::is_bad_input(&error) => {
            Err(InputError::new_err(format!("{error:#}")))
        }
        Ok(Err(error)) => Err(RunError::new_err(format!("{error:#}"))),
        Err(panic) => {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or(panic.downcast_ref::<&str>().copied());
            Err(RunError::new_err(format!(
                "a bug in rtpbed: {}",
                text.unwrap_or("it panicked")
            )))
        }
    }
}
