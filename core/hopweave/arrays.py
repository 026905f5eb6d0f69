"""The array type used in annotations, and the decorators for compiled kernels."""

import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, TypeVar, cast

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]
"""Shapes and element types are given in docstrings."""

_Function = TypeVar("_Function", bound=Callable[..., Any])

_TESTED_NUMBA = (0, 68)
_formulas: list[Callable[..., Any]] = []


def stack(*columns: Any) -> Array:
    """Integer columns as the rows of one int64 array, so that a kernel needs only one signature."""
    return np.array(columns, np.int64)


def formula(function: _Function) -> _Function:
    """Mark a function that takes arrays in Python, and that kernels may call with numbers.

    After editing one, delete the `*.nbi` files: a kernel in another file would keep the old code.
    """
    _formulas.append(function)
    return function


def kernel(function: _Function) -> _Function:
    """Compile a function with Numba on first use, and cache the machine code on disk.

    Kernels do not check bounds. Call them only through plain functions that have. The cache
    notices edits to a kernel's own file only, so kernels call no kernel in another file.
    They also avoid `argmax`, `searchsorted` and their kin, which make Numba import SciPy.
    """
    return _compile(function, fastmath=False)


def float_kernel(function: _Function) -> _Function:
    """A kernel whose sums may be taken in any order, so that they become vector code."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


def _compile(function: _Function, fastmath: bool | set[str]) -> _Function:
    numba = sys.modules.get("numba") or _import_numba()
    from numba.extending import register_jitable

    while _formulas:
        register_jitable(_formulas.pop())
    compiled = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=fastmath)(function)
    if numba.version_info.short == _TESTED_NUMBA and hasattr(compiled, "_cache"):
        compiled._cache.load_overload = partial(_load_without_compiler, compiled._cache)
    return cast(_Function, compiled)


def _import_numba() -> Any:
    """It imports these two wherever they are installed, for features that no kernel uses."""
    hidden = [name for name in ("scipy", "yaml") if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        return import_module("numba")
    finally:
        for name in hidden:
            del sys.modules[name]


def _load_without_compiler(cache: Any, signature: Any, context: Any) -> Any:
    """Numba sets up its whole compiler before it reads its cache, which doubles a service's start.

    Cached code needs only the runtime. This reaches into Numba, so other versions go the slow way.
    """
    from numba.core import environment
    from numba.core.runtime import rtsys

    rtsys.initialize(context)
    # The cache names the module that makes arrays, whose code every kernel has a copy of.
    rebuild = environment._rebuild_env
    environment._rebuild_env = lambda module, *rest: rebuild(
        module.replace("numba.np.arrayobj", "numba"), *rest
    )
    try:
        with cache._guard_against_spurious_io_errors():
            return cache._load_overload(signature, context)
    finally:
        environment._rebuild_env = rebuild
