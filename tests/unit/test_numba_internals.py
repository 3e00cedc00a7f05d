"""What the package takes from Numba's internals still behaves as it must, and only one file reaches for it.

If a name has gone altogether, importing the package fails first, with an error that names the same file.
"""

import ast
import ctypes
import importlib
import sys
from contextlib import contextmanager
from pathlib import Path

import numba
import numpy as np
import pytest
from helpers import ROOT
from llvmlite import binding, ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic

from fingerprint_rs.kernels import compiled, numba_internals as internals

THE_FILE = "fingerprint_rs/kernels/numba_internals.py"


@contextmanager
def relying_on(internal, behaviour):
    """Turn any failure in the block into one that says what has moved, and which file to mend."""
    try:
        yield
    except Exception as error:
        pytest.fail(
            f"In Numba {numba.__version__}, {internal} has moved or changed. We rely on it {behaviour}. "
            f"Mend {THE_FILE}. The symptom was {type(error).__name__}: {error}"
        )


# Compiling and caching.

TRIAL_SOURCE = """
import numpy as np

SHIFT = 1.0

def sum_of_new_array(n):
    return np.ones(n).sum()

def shifted(x):
    return x + SHIFT

def divide(values):
    values[0] = SHIFT / values[0]
    values[1] = SHIFT / values[1]
"""


@pytest.fixture
def trial(tmp_path, monkeypatch):
    """Yield a new module with an empty cache.

    Numba freezes a global into the machine code. So after a change to `SHIFT`, a function that gives the old result was
    loaded from the cache, and one that gives the new result was compiled.
    """
    (tmp_path / "numba_trial.py").write_text(TRIAL_SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("numba_trial")
    del sys.modules["numba_trial"]


@pytest.fixture(autouse=True)
def cache_warnings(monkeypatch):
    """Return the list that gets the cache's warnings. It keeps these tests from using up the process's one."""
    messages = []
    monkeypatch.setattr(internals, "_warn_once", messages.append)
    return messages


def cache_files(function):
    folder = Path(internals.KernelCache(function).cache_path)
    return sorted(folder.glob(f"*{function.__name__}*.nb[ic]"))


def test_a_dispatcher_uses_our_cache(trial, cache_warnings):
    with relying_on("a dispatcher's _cache, or FunctionCache", "to save machine code and load it again"):
        assert compiled.kernel(trial.shifted)(1.0) == 2.0
        trial.SHIFT = 5.0
        assert cache_warnings == []
        assert compiled.kernel(trial.shifted)(1.0) == 2.0, "the kernel was compiled again"


def test_the_stamp_chooses_the_files(trial, monkeypatch, cache_warnings):
    with relying_on("IndexDataCacheFile, _cache_file or _impl", "to put our stamp in the names of the cache's files"):
        monkeypatch.setattr(internals, "source_stamp", lambda path: "oldstamp")
        compiled.kernel(trial.shifted)(1.0)
        assert cache_warnings == []
        files = cache_files(trial.shifted)
        assert sorted(file.suffix for file in files) == [".nbc", ".nbi"]
        assert all("oldstamp" in file.name for file in files), files

        trial.SHIFT = 5.0
        monkeypatch.setattr(internals, "source_stamp", lambda path: "newstamp")
        assert compiled.kernel(trial.shifted)(1.0) == 6.0, "stale code was loaded"


def test_stale_files_are_known_by_their_names(trial):
    with relying_on("the form of _impl.filename_base", "to delete a kernel's stale files, and no others"):
        python = f"py{sys.version_info.major}{sys.version_info.minor}{getattr(sys, 'abiflags', '')}"
        folder = Path(internals.KernelCache(trial.shifted).cache_path)
        stale = folder / f"numba_trial.shifted-99.{python}.oldstamp.nbi"
        of_another_python = folder / "numba_trial.shifted-99.py27.oldstamp.nbi"
        stale.touch()
        of_another_python.touch()
        compiled.kernel(trial.shifted)(1.0)
        assert not stale.exists()
        assert of_another_python.exists()


def test_a_damaged_index_is_replaced(trial, cache_warnings):
    with relying_on("FunctionCache.load_overload or flush", "to raise an error on a damaged index, and to replace it"):
        compiled.kernel(trial.shifted)(1.0)
        for file in cache_files(trial.shifted):
            file.write_bytes(b"damaged")
        trial.SHIFT = 5.0
        assert compiled.kernel(trial.shifted)(1.0) == 6.0
        trial.SHIFT = 9.0
        assert compiled.kernel(trial.shifted)(1.0) == 6.0, "the cache stayed damaged"
        assert len(cache_warnings) == 1, cache_warnings


def function_without_a_file(module_name):
    """Return a function for which Numba can find no folder to cache in."""
    definitions = {"__name__": module_name}
    exec(compile("def doubled(x): return 2 * x", "<nowhere>", "exec"), definitions)
    return definitions["doubled"]


def test_a_dispatcher_can_do_without_a_cache(cache_warnings):
    with relying_on("FunctionCache's constructor, or _cache", "to let NoCache stand in where there is no folder"):
        assert compiled.kernel(function_without_a_file(__name__))(2.0) == 4.0
        assert len(cache_warnings) == 1, cache_warnings


def test_a_c_function_has_our_options_and_our_cache(trial, cache_warnings):
    def divide_by(values):
        """Call a new compilation of `divide` by its address."""
        c_function = compiled.c_function(trial.divide, (types.CPointer(types.float64),))
        array = np.array(values)
        ctypes.CFUNCTYPE(None, ctypes.c_void_p)(c_function.address)(array.ctypes.data)
        return array.tolist()

    with relying_on("CFunc or its _cache", "to compile with our options and our cache, and to give an address"):
        assert divide_by([4.0, 0.0]) == [0.25, np.inf]
        trial.SHIFT = 5.0
        assert cache_warnings == []
        assert divide_by([4.0, 0.0]) == [0.25, np.inf], "the function was compiled again"


def test_constants_share_one_compilation(trial):
    with relying_on("get_call_template or unliteral", "to compile a kernel once for all the constants passed to it"):
        shifted = compiled.kernel(trial.shifted)
        assert numba.njit(lambda: shifted(1))() == 2.0
        trial.SHIFT = 5.0
        assert numba.njit(lambda: shifted(2) + shifted(x=3))() == 7.0, "the kernel was compiled again"


def test_a_callee_gets_machine_code_only_within_its_caller(trial):
    with relying_on("Compiler, JITCodeLibrary or get_overload", "to compile a callee only as far as its instructions"):
        shifted = compiled.kernel(trial.shifted)
        caller = numba.njit(lambda x: 2 * shifted(x))
        assert caller(1.0) == 4.0
        callee = shifted.get_overload.__self__._dispatcher.overloads[(types.float64,)]
        assert isinstance(callee.library, internals._CalleeLibrary)
        engine = callee.target_context.codegen()._engine
        assert not engine.is_symbol_defined(callee.fndesc.mangled_name), "the callee has machine code of its own"
        assert shifted.signatures == [], "it was compiled for Python too"
        assert shifted(1.0) == 2.0


def llvm_of(dispatcher):
    dispatcher(1.0)
    return dispatcher.inspect_llvm((types.float64,))


def test_a_kernel_has_no_entry_point_for_c(trial):
    with relying_on("the option no_cfunc_wrapper", "to leave out a kernel's entry point for C"):
        assert "@cfunc." in llvm_of(numba.njit(trial.shifted)), "there is no such entry point by default"
        assert "@cfunc." not in llvm_of(compiled.kernel(trial.shifted)), "it is still there"


def test_an_inline_kernel_is_always_inlined(trial):
    with relying_on("the option forceinline", "to make LLVM inline a kernel"):
        assert "alwaysinline" not in llvm_of(numba.njit(trial.shifted)), "every function is so marked"
        assert "alwaysinline" in llvm_of(compiled.inline_kernel(trial.shifted)), "the kernel is not so marked"


@pytest.mark.parametrize("borrowing", [compiled.borrowing_kernel, compiled.borrowing_summing_kernel])
def test_a_borrowing_kernel_counts_no_references_and_can_make_no_array(trial, borrowing):
    with relying_on("the option _nrt", "to leave out the counting of references, and to refuse to allocate"):
        values = np.array([4.0, 2.0])
        counting, divide = numba.njit(trial.divide), borrowing(trial.divide)
        counting(values.copy())
        divide(values)
        assert values.tolist() == [0.25, 0.5]
        assert "NRT_decref" in counting.inspect_llvm(*counting.signatures), "no kernel counts references"
        assert "NRT_decref" not in divide.inspect_llvm(*divide.signatures), "it still counts them"
        with pytest.raises(numba.TypingError):
            borrowing(trial.sum_of_new_array)(3)


def test_compilations_are_noticed_and_loads_are_not(trial, monkeypatch):
    with relying_on("the event numba:compile, or py_func", "to tell when a function of some module is being compiled"):
        notices = []
        monkeypatch.setattr(compiled, "_print_notice_once", lambda: notices.append("compiling"))
        compiled.kernel(function_without_a_file(__name__))(1.0)
        assert notices == []

        monkeypatch.setitem(sys.modules, "fingerprint_rs.trial", trial)
        trial.shifted.__module__ = "fingerprint_rs.trial"
        compiled.kernel(trial.shifted)(1.0)
        assert notices == ["compiling"]
        compiled.kernel(trial.shifted)(1.0)
        assert notices == ["compiling"], "a load from the cache was announced"


# Writing intrinsics. Each test makes the least intrinsic that uses one helper, and calls it without any cache.


def test_an_arrays_first_entry_is_found():
    @intrinsic
    def first(typing_context, array_type):
        def emit(context, builder, signature, arguments):
            return builder.load(internals.first_entry_pointer(context, builder, array_type, arguments[0]))

        return types.float64(array_type), emit

    with relying_on("context.make_array", "to find an array's data"):
        assert numba.njit(lambda array: first(array))(np.arange(5.0)[3:]) == 3.0


@pytest.mark.parametrize("integer", [np.int32(-3), np.uint8(200)])
def test_an_integer_becomes_an_index(integer):
    @intrinsic
    def widened(typing_context, integer_type):
        def emit(context, builder, signature, arguments):
            return internals.as_index(context, builder, integer_type, arguments[0])

        return types.intp(integer_type), emit

    with relying_on("context.cast", "to widen signed and unsigned integers"):
        assert numba.njit(lambda value: widened(value))(integer) == int(integer)


def test_an_intrinsic_can_return_none():
    @intrinsic
    def nothing(typing_context):
        def emit(context, builder, signature, arguments):
            return internals.no_result(context)

        return types.void(), emit

    with relying_on("context.get_dummy_value", "to stand for None"):
        assert numba.njit(lambda: nothing())() is None


@pytest.mark.parametrize("items", [(7.0, 2.0), (7.0, 2.0, 1)], ids=["one type", "mixed types"])
def test_a_tuple_is_unpacked_in_order(items):
    @intrinsic
    def difference(typing_context, tuple_type):
        def emit(context, builder, signature, arguments):
            first, second, *_ = internals.tuple_items(builder, arguments[0])
            return builder.fsub(first, second)

        return types.float64(tuple_type), emit

    with relying_on("cgutils.unpack_tuple", "to give a tuple's items in order"):
        assert numba.njit(lambda packed: difference(packed))(items) == 5.0


def test_constant_arguments_can_be_read():
    seen = []

    def note(typing_context, argument_type):
        def emit(context, builder, signature, arguments):
            seen.append(internals.constant_value(argument_type))
            return ir.IntType(64)(0)

        return types.int64(argument_type), emit

    with relying_on("prefer_literal, Literal or literal_value", "to read an intrinsic's constant arguments"):
        noted = internals.intrinsic_with_constants(note)
        numba.njit(lambda variable: noted("dgemm") + noted(256) + noted(variable))(1)
        assert seen == ["dgemm", 256, None]


def test_a_local_variable_is_set_each_time_and_takes_no_more_room():
    @intrinsic
    def value_and_address(typing_context, value_type):
        def emit(context, builder, signature, arguments):
            """Return a variable's value and its address."""
            (value,) = arguments
            variable = internals.local_variable(builder, value)
            items = [builder.load(variable), builder.ptrtoint(variable, value.type)]
            return context.make_tuple(builder, signature.return_type, items)

        return types.UniTuple(types.intp, 2)(types.intp), emit

    def in_a_loop(n):
        return [value_and_address(i) for i in range(n)]

    with relying_on("cgutils.alloca_once_value", "to set a variable on the stack, whose room a loop reuses"):
        values, addresses = zip(*numba.njit(in_a_loop)(50), strict=True)
        assert values == tuple(range(50))
        assert len(set(addresses)) == 1


@pytest.mark.parametrize("stop", [0, 4, 12])
def test_a_counting_loop_is_a_range(stop):
    @intrinsic
    def sum_of_successors(typing_context, stop_type):
        def emit(context, builder, signature, arguments):
            """Add up index + 1 over the loop."""
            (end,) = arguments
            total = builder.alloca(end.type)
            builder.store(end.type(0), total)
            with internals.counting_loop(builder, end, step=4) as index:
                successor = builder.add(index, end.type(1))
                builder.store(builder.add(builder.load(total), successor), total)
            return builder.load(total)

        return types.intp(types.intp), emit

    with relying_on("cgutils.for_range_slice", "to loop as range(0, stop, step) does"):
        assert numba.njit(lambda n: sum_of_successors(n))(stop) == sum(i + 1 for i in range(0, stop, 4))


def test_an_external_function_is_called_by_name():
    binding.add_symbol("fingerprint_trial_cbrt", get_cython_function_address("scipy.special.cython_special", "cbrt"))

    @intrinsic
    def cube_root(typing_context, value_type):
        def emit(context, builder, signature, arguments):
            """Call the function, whose second argument is a flag of Cython's."""
            function_type = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), ir.IntType(32)])
            function = internals.external_function(builder, "fingerprint_trial_cbrt", function_type)
            return builder.call(function, [arguments[0], ir.IntType(32)(0)])

        return types.float64(types.float64), emit

    with relying_on("cgutils.get_or_insert_function", "to declare a function once, however often it is called"):
        assert numba.njit(lambda x: cube_root(cube_root(x)))(512.0) == pytest.approx(2.0)


# No other file reaches for the internals.

PUBLIC_IMPORTS = {"numba.types", "numba.extending.intrinsic", "numba.extending.get_cython_function_address"}
"""All that another file may import from Numba. Add to it only what Numba's manual for users describes."""
INTERNAL_NAMES = {
    "_cache",
    "_cache_file",
    "_impl",
    "_nrt",
    "forceinline",
    "get_call_template",
    "get_overload",
    "literal_value",
    "Literal",
    "IntegerLiteral",
    "StringLiteral",
    "load_overload",
    "no_cfunc_wrapper",
    "no_cpython_wrapper",
    "nopython_signatures",
    "overloads",
    "prefer_literal",
    "py_func",
    "save_overload",
    "targetoptions",
    "unliteral",
}
"""The attributes and keywords by which a file could reach the internals without importing them."""
CONTEXTS = {"context", "typing_context"}
"""An intrinsic's names for Numba's contexts, none of whose members is public."""


def imported_names(tree):
    """Return the full name of everything that a module imports absolutely."""
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return names


def internals_in(source):
    """Return the names of the internals of Numba that some source uses."""
    tree = ast.parse(source)
    from_numba = [name for name in imported_names(tree) if name.partition(".")[0] == "numba"]
    uses = [name for name in from_numba if name not in PUBLIC_IMPORTS]
    for node in ast.walk(tree):
        if isinstance(node, ast.keyword) and node.arg in INTERNAL_NAMES:
            uses.append(node.arg)
        if isinstance(node, ast.Attribute):
            owner = ast.unparse(node.value)
            if node.attr in INTERNAL_NAMES and owner not in ("self", "typing"):
                uses.append(node.attr)
            elif from_numba and owner in CONTEXTS:
                uses.append(f"{owner}.{node.attr}")
    return uses


@pytest.mark.parametrize(
    "source",
    [
        "import numba",
        "from numba.core import cgutils",
        "from numba import core",
        "dot._cache = None",
        "intrinsic(prefer_literal=True)",
        "from numba import types\ncontext.make_array(kind)",
    ],
)
def test_the_search_for_internals_finds_them(source):
    assert len(internals_in(source)) == 1


def test_no_other_file_uses_the_internals():
    uses = {}
    for package in ("fingerprint_rs", "r_bridge"):
        for path in (ROOT / package).rglob("*.py"):
            names = internals_in(path.read_text())
            if names:
                uses[path.relative_to(ROOT).as_posix()] = names
    del uses[THE_FILE]
    assert uses == {}, f"Numba's internals belong in {THE_FILE}, each with a test in this file."
