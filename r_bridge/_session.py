"""The R that rpy2 embeds in this process, and plain values going to and from it."""

import os
import sys
import warnings
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ._calls import RFunction, flat
from ._setup import explain

_HERE = Path(__file__).parent
_LIBRARIES = "LD_LIBRARY_PATH"


class Session:
    def __init__(self, interface: ModuleType) -> None:
        self.r = interface
        # R is not thread-safe. This is the lock that rpy2 itself takes when it frees an object.
        self.lock = interface.openrlib.rlock
        base = interface.baseenv
        self.names = base["new.env"](parent=interface.baseenv)
        for path in [*sorted(_HERE.glob("fingerprintr/R/shared-*.R")), _HERE / "helpers.R"]:
            base["sys.source"](str(path), self.names)
        self.guarded = self.names["guarded"]

    def to_r(self, value: Any) -> Any:
        r = self.r
        if value is None:
            return r.NULL
        if isinstance(value, EmbeddedFunction):
            return value.closure
        if isinstance(value, r.Sexp):
            return value
        if isinstance(value, bool | str):
            return (r.BoolSexpVector if isinstance(value, bool) else r.StrSexpVector)([value])
        if isinstance(value, dict | list | tuple):
            items = r.ListSexpVector(
                [self.to_r(each) for each in (value.values() if isinstance(value, dict) else value)]
            )
            if isinstance(value, dict):
                items.do_slot_assign("names", r.StrSexpVector(list(value)))
            return items
        numbers = np.ascontiguousarray(flat(value))
        return r.FloatSexpVector.from_memoryview(numbers.data) if len(numbers) else r.FloatSexpVector([])

    def from_r(self, value: Any) -> Any:
        r = self.r
        if isinstance(value, r.FloatSexpVector):
            # Not by value.memoryview(), which in rpy2 3.5 loses a reference to None each time.
            return np.array(value, dtype=np.float64) if len(value) else np.empty(0)
        if isinstance(value, r.StrSexpVector):
            return "NA" if value[0] is r.NA_Character else str(value[0])
        if isinstance(value, r.ListSexpVector):
            items, names = [self.from_r(each) for each in value], value.names
            return items if not isinstance(names, r.StrSexpVector) else dict(zip(names, items, strict=True))
        return None if value.typeof == r.RTYPES.NILSXP else EmbeddedFunction(value)


@cache
def session() -> Session:
    libraries = _library_path()
    try:
        from rpy2 import rinterface

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Environment variable")
            rinterface.initr()
    except Exception as error:  # A missing R and a mismatched rpy2 each fail in several ways.
        raise ImportError(explain(error)) from None
    # R puts the system's libraries first, and a Python that is spawned later may then load the wrong libpython.
    os.environ.pop(_LIBRARIES, None)
    os.environ.update({_LIBRARIES: libraries} if libraries else {})
    return Session(rinterface)


def _library_path() -> str:
    """As it was before R started, even if the user has started it already."""
    initial = Path("/proc/self/environ")
    if "rpy2.rinterface" not in sys.modules or not initial.exists():
        return os.environ.get(_LIBRARIES, "")
    pairs = (os.fsdecode(entry).partition("=") for entry in initial.read_bytes().split(b"\0"))
    return next((value for name, _, value in pairs if name == _LIBRARIES), "")


class EmbeddedFunction(RFunction):
    """It can be pickled, so that a worker runs it in an R of its own."""

    def __init__(self, closure: Any) -> None:
        self.closure = closure

    def _guarded(self, args: tuple[Any, ...]) -> dict[str, Any]:
        r = session()
        with r.lock:
            return dict(r.from_r(r.guarded(self.closure, r.to_r(args))))

    def __reduce__(self) -> tuple[Any, ...]:
        r = session()
        with r.lock:
            return _unpack, (np.array(r.names["pack"](self.closure)).tobytes(),)


def _unpack(packed: bytes) -> EmbeddedFunction:
    r = session()
    with r.lock:
        return EmbeddedFunction(r.names["unpack"](r.r.ByteSexpVector.from_memoryview(memoryview(packed))))


def helper(name: str) -> EmbeddedFunction:
    """A function from helpers.R or the shared files."""
    r = session()
    with r.lock:
        return EmbeddedFunction(r.names[name])
