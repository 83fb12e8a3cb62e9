"""How the loop is compiled: once for every plant and scheme, and then kept on disk."""

import hashlib
import pickle
import sys
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit, types
from numba.core import cpu, event
from numba.extending import lower_builtin, register_jitable, type_callable

Function = TypeVar("Function", bound=Callable[..., Any])

NOTICE = "sod-codesign: compiling {what}, which takes some seconds. {when}"
ONCE = "This happens once per installation."
EVERY_TIME = "To do so only once, set NUMBA_CACHE_DIR to a folder that you can write to."


def runtime_option(is_on: bool) -> dict[str, bool]:
    """With its runtime off Numba counts no references, which makes the loop several times faster.

    The switch is private. Where Numba lacks it, the loop gives the same answers more slowly.
    """
    return {"_nrt": is_on} if hasattr(getattr(cpu, "CPUTargetOptions", None), "_nrt") else {}


_OPTIONS = {**runtime_option(False), "error_model": "numpy", "no_cfunc_wrapper": True}


def inlined(function: Function) -> Function:
    """A part of every step, which is merged into its caller."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def called(function: Function) -> Function:
    """A part that few steps need, or that is long enough to be worth a call."""
    return cast(Function, register_jitable(forceinline=False, **_OPTIONS)(function))


def keep_loops_plain() -> None:
    """Stop LLVM from unrolling and vectorising the loops of the function that calls this.

    Over a few sensors or states, preparing such a loop takes longer than running it, and so many
    of them would double the time to compile. Once inlined, they follow their caller's setting.
    """


def _optimise_for_size(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.function.attributes.add("optsize")
    return context.get_dummy_value()


type_callable(keep_loops_plain)(lambda context: lambda: types.none)
lower_builtin(keep_loops_plain)(_optimise_for_size)


def source_digest(folder: Path) -> str:
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:16]


class _Announcer(event.Listener):  # type: ignore[misc]
    """Says why the user waits. Numba sends this event only when its cache has failed it."""

    def __init__(self, dispatcher: object, notice: str) -> None:
        self._dispatcher, self._notice = dispatcher, notice

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] is self._dispatcher and sys.stderr is not None:
            print(self._notice, file=sys.stderr, flush=True)

    def on_end(self, compilation: Any) -> None:
        pass


def compiled_once(function: Function, what: str, **options: object) -> Function:
    """Compile `function` at its first call, saying so, and keep the result on disk."""
    try:
        dispatcher, when = njit(cache=True, nogil=True, **options)(function), ONCE
    except RuntimeError:  # there is no folder that the cache may be written to
        dispatcher, when = njit(nogil=True, **options)(function), EVERY_TIME
    event.register("numba:compile", _Announcer(dispatcher, NOTICE.format(what=what, when=when)))

    @wraps(dispatcher, updated=())
    def call(*arguments: Any) -> Any:
        try:
            return dispatcher(*arguments)
        except (EOFError, pickle.UnpicklingError):  # a file of the cache was cut short
            dispatcher.recompile()
            return dispatcher(*arguments)

    return cast(Function, call)


def entry_point(function: Function) -> Function:
    """As `compiled_once`, but a change to any file in the function's folder compiles it again."""
    # Numba watches only the function's own file, but it names the cache after the function.
    function.__qualname__ += "_" + source_digest(Path(function.__code__.co_filename).parent)
    return compiled_once(function, "the simulator", **_OPTIONS)
