"""`run`, `suite`, `search` and `analyze`.

Any other flag of a command is a keyword: `source="cbr"`, `pcap=True`, `from_="10s"`.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from . import _child, _hosting, _native
from ._controller import Controller
from ._errors import RunError, logged
from ._flags import StrPath, dotted, flags, operands, text
from ._folders import Folder
from ._results import Result, Search, Suite

_One: TypeAlias = str | Controller | type[Any]
_Many: TypeAlias = _One | Sequence[_One] | Mapping[str, _One]
_Keys: TypeAlias = Mapping[str, object]


def _choices(controllers: _Many | None, folder: Folder) -> list[str]:
    """Controllers as `--controller` takes them. Python's become plug-ins."""
    labelled: list[tuple[str | None, _One]]
    if controllers is None:
        labelled = []
    elif isinstance(controllers, Mapping):
        labelled = list(controllers.items())
    elif isinstance(controllers, Sequence) and not isinstance(controllers, str):
        labelled = [(None, each) for each in controllers]
    else:
        labelled = [(None, controllers)]
    choices = []
    for label, controller in labelled:
        if not isinstance(controller, str):
            label = label or _hosting.label(controller)
            controller = _hosting.store(controller, label, folder.path)
        choices.append(f"{label}={controller}" if label else controller)
    return choices


def _cell_errors(folder: Folder) -> list[str]:
    """Why the first few of a suite's failed cells did so."""
    files = sorted(folder.path.glob("logs/*.json"))[:5]
    return [
        f"  {file.stem}: {json.loads(file.read_bytes())['error']}" for file in files
    ]


def run(
    scenario: StrPath = "default",
    *,
    controller: _One | None = None,
    link: str = "sim",
    seed: int | None = 1,
    duration: str | None = None,
    set: _Keys | None = None,
    out: StrPath | None = None,
    keep: str = "all",
    **more: object,
) -> Result:
    """Run a scenario, as `rtpbed run` does. A failed check is no error.

    Args:
        scenario: A built-in scenario or a file.
        controller: A name such as `"nada:xref=20ms"`, a `Controller` or its class,
            or an AlphaRTC estimator. By default each flow has the scenario's.
        link: `sim` runs in this process. `auto`, `netem`, `userspace` and `relay`
            are real sockets, in a child.
        seed: The seed of every random choice; `None` for a fresh one.
        duration: Such as `"20s"`, in place of the scenario's.
        set: Any keys, such as `{"forward.loss": "1%"}`.
        out: The folder for the results. By default it is a temporary one.
        keep: `all`; or `report` or `summary`, which are faster but give no DataFrames.
    """
    folder = Folder(out)
    words = flags(link=link, seed=seed, duration=duration, set=set, keep=keep, **more)
    words += flags(out=folder.path) + operands(scenario)
    if link != "sim":
        chosen = flags(controller=_choices(controller, folder))
        _child.call(["run", *chosen, *words])
        return Result(folder)
    respond = None
    if controller is not None and not isinstance(controller, str):
        respond = _hosting.responder(controller)
        controller = f"{_hosting.label(controller)}={_native.HOSTED}"
    with logged():
        _native.run(flags(controller=controller) + words, respond)
    return Result(folder)


def suite(
    *names: StrPath,
    controller: _Many | None = None,
    link: str = "sim",
    vary: Mapping[str, Iterable[object]] | None = None,
    set: _Keys | None = None,
    repeat: int = 1,
    seed: int = 1,
    out: StrPath | None = None,
    keep: str = "all",
    **more: object,
) -> Suite:
    """Run many scenarios with many controllers, as `rtpbed suite` does.

    Args:
        names: Suites, built-in scenarios or files; by default `rfc8867`.
        controller: One as for `run`, a list, or a dict of them by label.
        vary: Keys with their values, such as `{"forward.loss": ["0%", "1%"]}`.
        repeat: The number of seeds, from `seed` on.
        out: The suite's folder, in which the same call resumes.
    """
    collected = more.get("collect")
    folder = Folder(out if collected is None else text(collected, "collect"))
    varied, set = {}, dotted(set or {})
    for key, values in dotted(vary or {}).items():
        is_listed = isinstance(values, Iterable) and not isinstance(values, str)
        texts = [text(one, key) for one in (values if is_listed else [values])]
        is_compound = any("," in one or "@" in one for one in texts)
        if is_listed and is_compound and len(texts) == 1:
            # With no `;` in it, `--vary` would part it at its own commas.
            set[key] = texts[0]
        else:
            varied[key] = (";" if is_compound else ",").join(texts)
    words = flags(controller=_choices(controller, folder), link=link, vary=varied)
    words += flags(set=set, repeat=repeat, seed=seed, keep=keep, **more)
    words += flags(out=folder.path if collected is None else out)
    try:
        _child.call(["suite", *words, *operands(*names)])
    except RunError as error:
        # The command's table has the causes, and a temporary folder is about to go.
        first, _, traceback = str(error).partition("\n")
        lines = [first, *_cell_errors(folder), traceback]
        raise RunError("\n".join(lines).rstrip()) from None
    return Suite(folder)


def search(
    scenario: StrPath | None = None,
    *,
    controller: _One | None = None,
    against: _Many | None = None,
    objective: str | None = None,
    bound: Mapping[str, str] | None = None,
    budget: str | None = None,
    evaluations: int | None = None,
    seed: int | None = None,
    out: StrPath | None = None,
    **more: object,
) -> Search:
    """Find networks on which a controller does worse, as `rtpbed search` does.

    Args:
        scenario: Fixes the flows, and whatever else it sets.
        controller: The controller under test, as for `run`.
        against: The references, as for `suite`.
        objective: `throughput`, `delay`, `freezes`, `fairness`, or a metric.
        bound: Ranges to stay in, such as `{"rate": "500kbit..5mbit"}`.
        budget: How long to search, such as `"2min"`; or else give `evaluations`.
        out: The search's folder, in which the same call goes on.
    """
    folder = Folder(out)
    words = flags(controller=_choices(controller, folder), objective=objective)
    words += flags(against=_choices(against, folder), bound=bound, budget=budget)
    words += flags(evaluations=evaluations, seed=seed, out=folder.path, **more)
    _child.call(["search", *words, *([] if scenario is None else operands(scenario))])
    return Search(folder)


def analyze(
    *paths: StrPath,
    sent: StrPath | None = None,
    received: StrPath | None = None,
    out: StrPath | None = None,
    export: str | list[str] | None = None,
    **more: object,
) -> Result:
    """Compute the metrics of a run, or of any logs or captures, as the command does.

    Args:
        paths: A run's folder, the folders of `send` and `recv`, or one log or capture.
        sent: The sender's log or capture.
        received: The receiver's.
        out: The folder for the summary and the report. By default a temporary one.
        export: More files to write there: `svg`, `csv` or `logs`.
    """
    folder = Folder(out)
    inputs = flags(sent=sent, received=received, **more) + operands(*paths)
    with logged():
        analysis = _native.Analysis(flags(out=folder.path, export=export) + inputs)
    result = Result(folder, inputs)
    result._analysis = analysis
    return result
