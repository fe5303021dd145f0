"""A controller as bytes, with its code and state as they are now."""

import io
import marshal
import pickle
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from inspect import isfunction, ismethod
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

# cloudpickle has one list, for all threads, of the modules that it pickles by value.
_REGISTRY = threading.Lock()


def is_installed(file: str | Path) -> bool:
    """Whether it belongs to Python, to an installed library or to rtpbed."""
    path = Path(file)
    homes = (Path(sysconfig.get_path("stdlib")), Path(__file__).parent)
    in_packages = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return in_packages or any(map(path.is_relative_to, homes))


def _definitions(part: object) -> Iterator[Any]:
    if isinstance(part, partial):
        yield from _definitions(part.func)
    elif ismethod(part):
        yield from _definitions(part.__self__)
    elif isfunction(part):
        yield part
    else:
        yield from (part if isinstance(part, type) else type(part)).__mro__


def modules(controller: object) -> dict[str, ModuleType]:
    """By file, the modules that define it, its bases, and its policy or estimator."""
    found = {}
    for part in (controller, getattr(controller, "source", None)):
        for each in _definitions(part):
            module = sys.modules.get(each.__module__)
            file = getattr(module, "__file__", None)
            # What `__main__` defines is always pickled whole.
            if module and file and each.__module__ != "__main__":
                found[file] = module
    return found


def dumps(
    controller: object, by_value: bool = True, shared: list[type] | None = None
) -> bytes:
    """`by_value` takes in what it uses of its own modules, unless they are installed.

    With `shared`, classes of exceptions are put there, and not in the pickle.
    """
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, value: object) -> int | None:
            is_error = isinstance(value, type) and issubclass(value, BaseException)
            if shared is None or not is_error:
                return None
            shared.append(value)  # type: ignore[arg-type]
            return len(shared) - 1

        def reducer_override(self, value: object) -> Any:
            # cloudpickle drops the name of a function's file, which a traceback needs.
            if isinstance(value, CodeType):
                # Later versions of the format differ with the counts of references.
                return marshal.loads, (marshal.dumps(value, 2),)
            # A copy of a module would not share its globals with its own functions.
            if (
                isinstance(value, ModuleType)
                and sys.modules.get(value.__name__) is value
            ):
                return import_module, (value.__name__,)
            reduced = super().reducer_override(value)
            if (
                reduced is not NotImplemented
                and "_make_skeleton" in reduced[0].__name__
            ):
                # Drop the class's random id. With it, loading here would give the very
                # same class, and no two processes would make the same pickle.
                make, (*arguments, _, extra), *rest = reduced
                return make, (*arguments, None, extra), *rest
            return reduced

    file = io.BytesIO()
    with _REGISTRY, ExitStack() as registered:
        for path, module in modules(controller).items() if by_value else ():
            is_known = module.__name__ in cloudpickle.list_registry_pickle_by_value()
            if path.endswith(".py") and not is_installed(path) and not is_known:
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
        Pickler(file).dump(controller)
    return file.getvalue()


def copier(controller: object) -> Callable[[], Any]:
    """Makes copies that share no closure, class or global, as plug-ins share none."""
    # The caller must be able to catch its own exceptions.
    shared: list[type] = []
    data = dumps(controller, shared=shared)

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> type:
            return shared[place]

    return lambda: Unpickler(io.BytesIO(data)).load()
