"""The embedded R: started on first use, behind one lock, and called with plain data.

This uses rpy2's low-level interface, which is the same in 3.5 and 3.6 and has no converters to
disturb. The functions of r_scripts/ live in a private environment.
"""

import os
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from pyldfr._numerics.runtime import waiting
from pyldfr._r.installation import Obstacle, find_installation, start_obstacle
from pyldfr._r.rscript import OPTIONS, profile_setting, scripts_folder
from pyldfr._support.messages import warn
from pyldfr.errors import BackendError, RError, RMessage, RWarning

_LOADER = """
function(folder) {
  scripts <- new.env(parent = asNamespace("stats"))
  for (file in list.files(folder, "[.]R$", full.names = TRUE)) sys.source(file, scripts)
  scripts$ldfr_guard(scripts)
}
"""

_lock = threading.RLock()
# A progress line shows only for a slow call.
_SOONER = dict.fromkeys(
    ["ldfr_fpca", "ldfr_marginal"], " (fpca='python' gives the same fit sooner, in numpy)"
)
_SOONER |= dict.fromkeys(["ldfr_lme", "ldfr_gam"], " (engine='python' gives the same fit sooner, in numpy)")


def obstacle(backend: str) -> Obstacle | None:
    """What keeps an R back end from running here, if anything."""
    with _lock:
        installation = find_installation()
        problem = installation.obstacle or installation.package_obstacle(backend)
        if problem is not None:
            return problem
        started = _start()
        return started if isinstance(started, Obstacle) else None


def require(backend: str) -> None:
    if (problem := obstacle(backend)) is not None:
        raise BackendError(str(problem))


def read_object(path: Path) -> Any:
    """The one R object that outlives a call, as the user asked for it. mgcv loads nlme's methods too."""
    with _lock:
        call("ldfr_load", "loading mgcv", package="mgcv")
        with warnings.catch_warnings(), _keeping_process_state():
            warnings.simplefilter("ignore")
            from rpy2 import robjects
        with robjects.default_converter.context():
            return robjects.baseenv["readRDS"](str(path))


def call(function: str, step: str, **arguments: Any) -> Any:
    """Run a function of r_scripts/. `step` says what it does, in the words of an error message."""
    with _lock:
        started = find_installation().obstacle or _start()
        if isinstance(started, Obstacle):
            raise BackendError(str(started))
        rinterface, guard = started
        advice = _SOONER.get(function, "")
        with _interruptible(), waiting(f"R is {step}{advice}"):
            outcome = _from_r(guard(_to_r(function, rinterface), _to_r(arguments, rinterface)), rinterface)
    if outcome["interrupted"][0]:
        raise KeyboardInterrupt
    if outcome["error"]:
        raise RError(f"R stopped while {step}: {outcome['error'][0]}")
    for key, category in (("warnings", RWarning), ("messages", RMessage)):
        for text in dict.fromkeys(outcome[key]):
            warn(f"R, while {step}: {text.strip()}", category)
    return outcome["value"]


@cache
def _start() -> tuple[Any, Any] | Obstacle:
    try:
        with warnings.catch_warnings(), _keeping_process_state():
            warnings.simplefilter("ignore")  # rpy2 remarks on threads and on environment variables.
            os.environ.update(profile_setting())
            from rpy2 import rinterface
            from rpy2.rinterface_lib import embedded

            if not embedded.isinitialized():
                options: Any = (*embedded.get_initoptions(), *OPTIONS)
                embedded.set_initoptions(options)
            rinterface.initr()
        return rinterface, rinterface.evalr(_LOADER)(rinterface.StrSexpVector([str(scripts_folder())]))
    except Exception as error:  # An rpy2 too new for its R fails with cffi's errors, not ImportError.
        return start_obstacle(str(error).strip(), find_installation().versions)


@contextmanager
def _keeping_process_state() -> Iterator[None]:
    """rpy2 replaces the Ctrl-C handler, and sets a library path that can break Python's workers.

    R's profile may change the working directory, which is the whole process's.
    """
    handler, folder = signal.getsignal(signal.SIGINT), Path.cwd()
    before = {name: os.environ.get(name) for name in ("LD_LIBRARY_PATH", *profile_setting())}
    try:
        yield
    finally:
        os.chdir(folder)
        for name, value in before.items():
            os.environ[name] = value or ""
            if value is None:
                del os.environ[name]
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Pass Ctrl-C on to R, and raise it once R has unwound.

    Python's handler runs inside one of R's callbacks, where an exception would be lost.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    from rpy2.rinterface_lib.openrlib import rlib

    pressed = False

    def pass_on(*_: object) -> None:
        nonlocal pressed
        pressed = True
        setattr(rlib, "UserBreak" if os.name == "nt" else "R_interrupts_pending", 1)

    signal.signal(signal.SIGINT, pass_on)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed:
            setattr(rlib, "UserBreak" if os.name == "nt" else "R_interrupts_pending", 0)
            raise KeyboardInterrupt from None


def _to_r(value: Any, rinterface: Any) -> Any:
    if value is None:
        return rinterface.NULL
    if isinstance(value, str):
        return rinterface.StrSexpVector([value])
    if isinstance(value, Mapping):
        return rinterface.baseenv["list"](**{key: _to_r(item, rinterface) for key, item in value.items()})
    if isinstance(value, list):
        return rinterface.baseenv["list"](*(_to_r(item, rinterface) for item in value))
    array = np.asarray(value)
    if array.dtype == bool:
        return rinterface.BoolSexpVector(array.ravel().tolist())
    is_whole = array.dtype.kind in "iu"
    kind = rinterface.IntSexpVector if is_whole else rinterface.FloatSexpVector
    flat = np.asarray(array, np.intc if is_whole else float).ravel(order="F")
    vector = kind.from_memoryview(flat.data) if flat.size else kind([])
    if array.ndim == 2:
        vector.do_slot_assign("dim", rinterface.IntSexpVector(array.shape))
    return vector


def _from_r(value: Any, rinterface: Any) -> Any:
    """A copy in Python's types, so that no R object outlives the call."""
    types = rinterface.RTYPES
    if value.typeof == types.NILSXP:
        return None
    if value.typeof == types.VECSXP:
        items = [_from_r(item, rinterface) for item in value]
        names = _from_r(rinterface.baseenv["names"](value), rinterface)
        return dict(zip(names, items, strict=True)) if names else items
    if value.typeof in (types.STRSXP, types.LGLSXP):
        return list(value)
    shape = rinterface.baseenv["dim"](value)
    # rpy2 gives a matrix's memory with its shape, in column order.
    array = np.array(value.memoryview(), dtype=float) if len(value) else np.zeros(0)
    return array if shape.typeof == types.NILSXP else array.reshape(tuple(shape), order="F")


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    # A child must not inherit an R that another thread has left in the middle of a call.
    os.register_at_fork(
        before=lambda: _lock.acquire(), after_in_parent=lambda: _lock.release(), after_in_child=_renew_lock
    )
