"""Kernels that numba compiles once after an install, and that later runs load quickly."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """``njit`` with these options, for a kernel that is cached and releases the GIL."""
    options |= {"cache": True, "nogil": True, "no_cfunc_wrapper": True}

    def decorate(function: Callable[..., Any]) -> Any:
        kernel: Any = njit(**options)(function)
        kernel._cache = _QuickCache(function)
        return kernel

    return decorate


def is_cached(kernel: Any) -> bool:
    """Whether an earlier run has compiled the kernel. So it has, if numba is switched off."""
    if not hasattr(kernel, "stats"):
        return True
    return any(Path(kernel.stats.cache_path).glob(f"*.{kernel.__name__}-*.nbi"))


class _QuickCache(FunctionCache):
    """Numba's own cache first loads all that the compiler knows, a fifth of a second's work.

    Compiled code needs only the runtime, unless it hashes text.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        start_runtime = partial(rtsys.initialize, target_context)
        try:
            return super().load_overload(sig, target_context.subtarget(refresh=start_runtime))
        except (AttributeError, TypeError, RuntimeError):  # numba does not promise these details
            return super().load_overload(sig, target_context)
