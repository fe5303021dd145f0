"""The native module's columns as DataFrames."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pandas import DataFrame

    from ._native import _Column


def require_pandas() -> None:
    try:
        import pandas  # noqa: F401
    except ImportError as error:
        raise ImportError("DataFrames need: pip install 'rtpbed[pandas]'") from error


def frame(columns: Sequence[_Column]) -> DataFrame:
    require_pandas()
    import numpy
    import pandas

    table = {}
    for name, kind, data, words in columns:
        values = numpy.frombuffer(data, kind)
        table[name] = pandas.Series(
            values
            if words is None
            else pandas.Categorical.from_codes(values, pandas.Index(words))
        )
    return pandas.DataFrame(table)


def joined(frames: Sequence[DataFrame]) -> DataFrame:
    """One below the other. Those without rows give their columns only if all are so."""
    require_pandas()
    import pandas

    filled = [each for each in frames if len(each)] or frames[:1]
    return pandas.concat(filled, ignore_index=True) if filled else pandas.DataFrame()


def read_results(path: Path) -> DataFrame:
    """A suite's `results.csv`, in which a case such as `5.10` is a name."""
    require_pandas()
    import pandas

    names = ["case", "controller", "folder", "flow", "flow_controller"]
    return pandas.read_csv(
        path,
        dtype=dict.fromkeys(names, str),
        keep_default_na=False,
        na_values=[""],
    )
