//! Stored results, and an analysis with its tables.

use std::ffi::OsString;
use std::path::PathBuf;

use pyo3::prelude::*;
use pyo3::types::PyByteArray;
use rtpbed_analysis::Summary;
use rtpbed_analysis::columns::{Columns, Values};
use rtpbed_common::InputError;

use crate::{errors, worker};

/// A name, numpy's type, the values in that type, and the words that they stand for if they are a category.
type Column<'py> = (
    String,
    &'static str,
    Bound<'py, PyByteArray>,
    Option<Vec<String>>,
);

fn to_python(py: Python<'_>, columns: Columns) -> Vec<Column<'_>> {
    let convert = |(name, values)| {
        let (kind, bytes, words): (_, Vec<u8>, _) = match values {
            Values::Float(all) => (
                "float64",
                all.into_iter().flat_map(f64::to_ne_bytes).collect(),
                None,
            ),
            Values::Integer(all) => (
                "int64",
                all.into_iter().flat_map(i64::to_ne_bytes).collect(),
                None,
            ),
            Values::Boolean(all) => ("bool", all.into_iter().map(u8::from).collect(), None),
            Values::Category(places, words) => ("int8", places, Some(words)),
        };
        (name, kind, PyByteArray::new(py, &bytes), words)
    };
    columns.into_iter().map(convert).collect()
}

/// What `rtpbed analyze` makes of these arguments.
#[pyclass(frozen, module = "rtpbed._native")]
pub(crate) struct Analysis(rtpbed_analysis::Analysis);

#[pymethods]
impl Analysis {
    #[new]
    fn new(py: Python<'_>, arguments: Vec<OsString>) -> PyResult<Self> {
        let analyze = || worker::on_own_pool(|| rtpbed::embedding::analyze(&arguments));
        py.detach(|| errors::guarded(analyze)).map(Self)
    }

    fn flows(&self) -> Vec<&str> {
        self.0.flow_names()
    }

    /// The table `packets`, `frames` or `controller` of the flow at this place.
    fn table<'py>(&self, py: Python<'py>, name: &str, flow: usize) -> PyResult<Vec<Column<'py>>> {
        let columns = || {
            let columns = match name {
                "packets" => self.0.packet_columns(flow),
                "frames" => self.0.frame_columns(flow),
                "controller" => self.0.controller_columns(flow),
                _ => None,
            };
            Ok(columns
                .ok_or_else(|| InputError::new(format!("flow {flow} has no table `{name}`")))?)
        };
        Ok(to_python(py, py.detach(|| errors::guarded(columns))?))
    }

    fn links<'py>(&self, py: Python<'py>) -> PyResult<Vec<Vec<Column<'py>>>> {
        let links = errors::guarded(|| Ok(self.0.link_columns()))?;
        Ok(links.into_iter().map(|link| to_python(py, link)).collect())
    }
}

/// A stored JSON file as plain JSON, however an editor has saved it.
#[pyfunction]
pub(crate) fn read_json(path: PathBuf) -> PyResult<String> {
    errors::guarded(|| {
        let json = rtpbed_analysis::stored::json::<serde_json::Value>(&path)?;
        Ok(json
            .ok_or_else(|| InputError::file(&path, "no such file"))?
            .to_string())
    })
}

/// The table that the command line prints for the results in `folder`.
#[pyfunction]
pub(crate) fn table(folder: PathBuf) -> PyResult<String> {
    errors::guarded(|| Ok(rtpbed_analysis::terminal(&Summary::read(&folder)?)))
}
