"""How kernels are compiled, and how they run on several threads."""

import zlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, is_jitted

from spillover_assets.helpers.cores import threads_allowed

# Kernels never allocate. That spares them reference counts, shortens their compile time, and leaves large arrays to
# NumPy, which asks the system for huge pages.
_jit: Callable[..., Any] = partial(numba.njit, error_model="numpy", _nrt=False, no_cfunc_wrapper=True)
inlined = _jit(forceinline=True, no_cpython_wrapper=True)
"""Compiles a helper into the kernels that call it."""


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Makes a kernel: a function that Numba compiles on first use, and that runs without the interpreter's lock."""
    # Numba's cache goes by the kernel's name and its own file, and would keep an imported helper as it once was.
    helpers = {each.__code__.co_filename for each in function.__globals__.values() if is_jitted(each)}
    for path in sorted(helpers - {function.__code__.co_filename}):
        function.__qualname__ += f"_{zlib.crc32(Path(path).read_bytes()):x}"
    try:
        return _jit(cache=True, nogil=True)(function)
    except RuntimeError:  # no folder is writable, as in some containers
        return _jit(nogil=True)(function)


def _prefetch(_typing: Any, array: Any, index: Any) -> Any:
    """Start loading array[index] into the cache. An index out of range is harmless."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        position = context.cast(builder, arguments[1], index, numba.intp)
        address = builder.bitcast(builder.gep(data, [position]), cgutils.voidptr_t)
        word = ir.IntType(32)
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])
        return context.get_dummy_value()

    return numba.void(array, index), generate


prefetch: Callable[..., None] = intrinsic(_prefetch)

Map = Callable[[Callable[..., Any], Iterable[Any]], list[Any]]


_WORTH_A_THREAD = 200_000


def thread_count() -> int:
    """SPILLOVER_THREADS, or else NUMBA_NUM_THREADS, which defaults to the cores that this process may use."""
    return threads_allowed(int(numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]


def mapped(function: Callable[[Any], Any], items: Iterable[Any], rows: int) -> list[Any]:
    """`function` of each item, on several threads if they have many `rows` to go through."""
    if rows < _WORTH_A_THREAD or thread_count() == 1:
        return list(map(function, items))
    with ThreadPoolExecutor(thread_count()) as pool:
        return list(pool.map(function, items))


@contextmanager
def threads() -> Iterator[Map]:
    """A map that runs its first item on the calling thread and the rest beside it.

    The pool lives only as long as the block, so that callers may fork, or cluster on several threads at once.
    """
    with ThreadPoolExecutor(max(1, thread_count() - 1)) as pool:

        def run(function: Callable[..., Any], items: Iterable[Any]) -> list[Any]:
            first, *others = items
            pending = [pool.submit(function, item) for item in others]
            return [function(first), *(future.result() for future in pending)]

        yield run


def in_parts(function: Callable[[slice], Any], count: int, least: int) -> list[Any]:
    """Calls `function` on slices that cover range(count), on several threads if each gets at least `least`."""
    parts = max(1, min(thread_count(), count // least))
    if parts == 1:
        return [function(slice(0, count))]
    with threads() as run:
        return run(function, [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)])
