"""The R that rpy2 embeds in this process, and plain values going to and from it.

`_shared/calls.py` says what those values are. The bridge's R code is sourced into one environment of that R.
"""

import os
import sys
import warnings
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from .._shared.calls import Description, RFunction, flat, scalar
from .installation import why_r_did_not_start

_THIS_FOLDER = Path(__file__).parent
_R_PACKAGE_CODE = _THIS_FOLDER.parent / "fingerprintr" / "R"
_LIBRARY_PATH = "LD_LIBRARY_PATH"


class Session:
    """An R that has started, with the bridge's R code in it.

    Attributes
    ----------
    rinterface
        The module `rpy2.rinterface`.
    lock
        The lock that is held for any call of R, which is not thread-safe. rpy2 itself takes it to free an object.
    functions
        The R environment that has the functions of helpers.R and of the R package's shared-*.R.
    guarded
        The R function that calls another, and returns its value or its error together with its warnings.
    """

    def __init__(self, rinterface: ModuleType) -> None:
        self.rinterface = rinterface
        self.lock = rinterface.openrlib.rlock
        base = rinterface.baseenv
        self.functions = base["new.env"](parent=base)
        shared_files = sorted(_R_PACKAGE_CODE.glob("shared-*.R"))
        for path in [*shared_files, _THIS_FOLDER / "helpers.R"]:
            base["sys.source"](str(path), self.functions)
        self.guarded = self.functions["guarded"]

    def to_r(self, value: Any) -> Any:
        """Convert a plain value to an R object. One that is R's already is left as it is."""
        rinterface = self.rinterface
        if value is None:
            return rinterface.NULL
        if isinstance(value, EmbeddedFunction):
            return value.closure
        if isinstance(value, rinterface.Sexp):
            return value
        if isinstance(value, bool):
            return rinterface.BoolSexpVector([value])
        if isinstance(value, str):
            return rinterface.StrSexpVector([value])
        if isinstance(value, list | tuple):
            return rinterface.ListSexpVector([self.to_r(item) for item in value])
        if isinstance(value, dict):
            named_list = self.to_r(list(value.values()))
            named_list.do_slot_assign("names", rinterface.StrSexpVector(list(value)))
            return named_list
        numbers = np.ascontiguousarray(flat(value))
        if len(numbers) == 0:
            return rinterface.FloatSexpVector([])
        return rinterface.FloatSexpVector.from_memoryview(numbers.data)

    def from_r(self, value: Any) -> Any:
        """Convert what R's `simplified` gives: doubles, one string, NULL, a function, or a list of those."""
        rinterface = self.rinterface
        if isinstance(value, rinterface.FloatSexpVector):
            # This avoids value.memoryview(), which in rpy2 3.5 loses a reference to None each time.
            return np.array(value, dtype=np.float64) if len(value) else np.empty(0)
        if isinstance(value, rinterface.StrSexpVector):
            text = scalar(value)
            return "NA" if text is rinterface.NA_Character else str(text)
        if isinstance(value, rinterface.ListSexpVector):
            items = [self.from_r(item) for item in value]
            names = value.names
            if isinstance(names, rinterface.StrSexpVector):
                return dict(zip(names, items, strict=True))
            return items
        if value.typeof == rinterface.RTYPES.NILSXP:
            return None
        return EmbeddedFunction(value)


@cache
def session() -> Session:
    """Return this process's R, and start it on the first call. If it cannot start, an ImportError says what to do."""
    library_path = _library_path_before_r()
    try:
        from rpy2 import rinterface

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Environment variable")
            rinterface.initr()
    except Exception as error:  # A missing R and a mismatched rpy2 each fail in several ways.
        raise ImportError(why_r_did_not_start(error)) from None
    # R puts the system's libraries first, and a Python that is spawned later may then load the wrong libpython.
    if library_path:
        os.environ[_LIBRARY_PATH] = library_path
    else:
        os.environ.pop(_LIBRARY_PATH, None)
    return Session(rinterface)


def _library_path_before_r() -> str:
    """Give the search path for libraries as it was before R started, even if the user has started R already."""
    initial_environment = Path("/proc/self/environ")
    r_may_have_started = "rpy2.rinterface" in sys.modules
    if not r_may_have_started or not initial_environment.exists():
        return os.environ.get(_LIBRARY_PATH, "")
    entries = initial_environment.read_bytes().split(b"\0")  # Linux keeps them as they were when the process began.
    for entry in entries:
        name, _, value = os.fsdecode(entry).partition("=")
        if name == _LIBRARY_PATH:
            return value
    return ""


class EmbeddedFunction(RFunction):
    """A function in the embedded R. It can be pickled, so that a worker runs it in an R of its own."""

    def __init__(self, closure: Any) -> None:
        self.closure = closure

    def _guarded(self, args: tuple[Any, ...]) -> Description:
        """Call the function through R's `guarded`."""
        r = session()
        with r.lock:
            outcome = r.guarded(self.closure, r.to_r(args))
            return dict(r.from_r(outcome))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the function as the bytes to which R serialises it."""
        r = session()
        with r.lock:
            raw_vector = r.functions["pack"](self.closure)
            packed = np.array(raw_vector).tobytes()
        return _unpack, (packed,)


def _unpack(packed: bytes) -> EmbeddedFunction:
    """Restore a function that R's `pack` has serialised."""
    r = session()
    with r.lock:
        raw = r.rinterface.ByteSexpVector.from_memoryview(memoryview(packed))
        return EmbeddedFunction(r.functions["unpack"](raw))


def helper(name: str) -> EmbeddedFunction:
    """Return the function of this name in helpers.R or in the R package's shared-*.R."""
    r = session()
    with r.lock:
        return EmbeddedFunction(r.functions[name])


def is_r_object(value: Any) -> bool:
    """Tell whether a value is one of rpy2's. This starts R."""
    return isinstance(value, session().rinterface.Sexp)
