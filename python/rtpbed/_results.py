"""What a run, a suite and a search leave."""

from __future__ import annotations

import html
import json
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import _native, _tables
from ._errors import InputError, logged
from ._flags import StrPath, operands
from ._folders import Folder

if TYPE_CHECKING:
    from pandas import DataFrame


class _Stored:
    _SUMMARY: str
    _REPORT = "report.html"

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self.summary: dict[str, Any] = json.loads(
            _native.read_json(folder.path / self._SUMMARY)
        )
        """The content of `summary.json`, `suite.json` or `search.json`."""

    @property
    def folder(self) -> Path:
        """Its files. Without `out` they are temporary, and go when this object does."""
        return self._folder.path

    @property
    def report(self) -> Path | None:
        """Its HTML page, unless that was not kept."""
        path = self.folder / self._REPORT
        return path if path.exists() else None

    def save(self, out: StrPath) -> Path:
        """Copy its files to a new or empty folder."""
        out = Path(out)
        if out.exists() and (not out.is_dir() or any(out.iterdir())):
            raise InputError(f"{out}: it is not an empty folder")
        shutil.copytree(self.folder, out, dirs_exist_ok=True)
        return out

    def __repr__(self) -> str:
        return f"<rtpbed.{type(self).__name__} in {self.folder}>"

    def _repr_html_(self) -> str | None:
        """In a frame of its own, the page's styles and scripts leave a notebook alone."""
        if self.report is None:
            return None
        # Without a base, links within the page would lead to the notebook's address.
        page = self.report.read_text(encoding="utf-8")
        page = html.escape(
            page.replace("<head>", '<head><base href="about:srcdoc">', 1)
        )
        frame = 'sandbox="allow-scripts allow-downloads" width="100%" height="800"'
        return f'<iframe {frame} style="border:0" srcdoc="{page}"></iframe>'


class Result(_Stored):
    """A run, or an analysis. `print` gives its table, and a notebook its report.

    In its DataFrames, times are seconds from the start of the run. Each takes a
    flow's name; with none it has the rows of all flows. They need the logs.
    """

    _SUMMARY = "summary.json"

    def __init__(self, folder: Folder, inputs: list[str] | None = None) -> None:
        super().__init__(folder)
        self._inputs = inputs
        self._analysis: _native.Analysis | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_analysis": None}

    def __str__(self) -> str:
        return _native.table(self.folder)

    def flow(self, name: str) -> dict[str, Any]:
        """The metrics of one flow, from `summary["flows"]`."""
        flows = self.summary["flows"]
        metrics: dict[str, Any] = flows[_place(name, [each["name"] for each in flows])]
        return metrics

    def packets(self, flow: str | None = None) -> DataFrame:
        """A row for each RTP packet, with its times, delays, size, kind and fate."""
        return self._table("packets", flow)

    def frames(self, flow: str | None = None) -> DataFrame:
        """A row for each video frame, with its times, delay, size and fate."""
        return self._table("frames", flow)

    def controller(self, flow: str | None = None) -> DataFrame:
        """A row for each decision, with the rates and the controller's own state."""
        return self._table("controller", flow)

    def link(self, hop: int = 1, direction: str = "forward") -> DataFrame:
        """A row for each 100 ms of a link, with its capacity, rate, queue and drops."""
        links = _tables.joined([_tables.frame(each) for each in self._read().links()])
        if not links.empty:
            links = links[(links["hop"] == hop) & (links["direction"] == direction)]
        if links.empty:
            raise InputError(f"there is no record of hop {hop}, {direction}")
        return links.drop(columns=["hop", "direction"]).reset_index(drop=True)

    def _read(self) -> _native.Analysis:
        if self._analysis is None:
            with logged():
                self._analysis = _native.Analysis(self._inputs or operands(self.folder))
        return self._analysis

    def _table(self, name: str, flow: str | None) -> DataFrame:
        analysis = self._read()
        names = analysis.flows()
        frames = []
        for place in range(len(names)) if flow is None else [_place(flow, names)]:
            frames.append(_tables.frame(analysis.table(name, place)))
            if flow is None:
                frames[-1].insert(0, "flow", names[place], allow_duplicates=True)
        return _tables.joined(frames)


def _place(flow: str, names: list[str]) -> int:
    if flow not in names:
        raise InputError(f"no flow is called `{flow}`; there are {', '.join(names)}")
    return names.index(flow)


class Suite(_Stored):
    """The cells of a suite. A notebook shows its index."""

    _SUMMARY = "suite.json"
    _REPORT = "index.html"

    @property
    def results(self) -> DataFrame:
        """`results.csv`: a row for each flow of each cell, and a column for each metric."""
        return _tables.read_results(self.folder / "results.csv")

    def cell(self, folder: str) -> Result:
        """The run that a row of `results` names in its column `folder`."""
        result = Result(Folder(self.folder / folder))
        # A temporary suite must outlive its cells.
        result._folder.parent = self._folder
        return result


class Search(_Stored):
    """The outcome of a search. A notebook shows its report."""

    _SUMMARY = "search.json"

    @property
    def findings(self) -> list[dict[str, Any]]:
        """Worst first. Each has a `sentence`, a `regret`, and a scenario's `file`."""
        return list(self.summary["findings"])

    @property
    def worst(self) -> Path | None:
        """The worst finding's scenario, for `run`, if anything was found."""
        return self._folder.file(self.findings[0]["file"]) if self.findings else None


def load(folder: StrPath) -> Result | Suite | Search:
    """Open what a run, an analysis, a suite or a search has stored."""
    for kind in (Suite, Search, Result):
        if Path(folder, kind._SUMMARY).exists():
            return kind(Folder(folder))
    cause = "no such folder"
    if Path(folder).exists():
        cause = "it has no summary.json, suite.json or search.json; try rtpbed.analyze"
    raise InputError(f"{folder}: {cause}")
