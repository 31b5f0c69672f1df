"""`jax.jit` with the package's compiler options, which are given to each kernel so that no global setting changes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib

# These compile in half the time, and run as fast. An unknown option is an error, so each release is listed.
_BY_RELEASE = {"0.10": {"xla_cpu_use_fusion_emitters": False}}
OPTIONS = _BY_RELEASE.get(jaxlib.__version__.rpartition(".")[0], {})

if OPTIONS:
    from jax.extend.core import find_top_trace


class Kernel:
    def __init__(self, function: Callable[..., Any], static: tuple[str, ...]) -> None:
        functools.update_wrapper(self, function)
        self.jitted = jax.jit(function, static_argnames=static, compiler_options=OPTIONS)
        self._nested = jax.jit(function, static_argnames=static)  # JAX takes options only at the top

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        nested = OPTIONS and type(find_top_trace(())).__name__ != "EvalTrace"
        return (self._nested if nested else self.jitted)(*arguments, **named)

    def __get__(self, owner: Any, kind: type | None = None) -> Callable[..., Any]:
        return self if owner is None else functools.partial(self, owner)

    def __reduce__(self) -> str:
        return self.__qualname__  # type: ignore[attr-defined]


def kernel(*static: str) -> Callable[[Callable[..., Any]], Kernel]:
    """Compile a function for each kind of arguments, and each value of those that are `static`."""
    return lambda function: Kernel(function, static)
