"""A function of JAX or PyTorch as a batched one with its Jacobian, on NumPy's arrays."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._base.deadline import keep_time
from .._base.errors import ProblemError

# JAX compiles anew for each length, so it gets points so many at a time. PyTorch gets at most the
# second number, which bounds the memory of a Jacobian.
_JAX_BATCH, _TORCH_BATCH = 64, 2048

_Pair = tuple[Callable[..., Array], Callable[..., Array]]


def _imported(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ProblemError(f"External.{name} needs {name}. Run: pip install {name}") from error


def _in_parts(function: Callable[..., Any], size: int, padded: bool) -> Callable[..., Array]:
    def whole(*arguments: Array) -> Array:
        count, parts = len(arguments[0]), []
        for first in range(0, count, size):
            keep_time()
            places = np.arange(first, first + size if padded else min(first + size, count))
            parts.append(function(*(each.take(places, axis=0, mode="clip") for each in arguments)))
        return np.concatenate(parts)[:count]

    return whole


def by_jax(function: Callable[..., Any]) -> _Pair:
    """The values, and the Jacobians side by side."""
    jax = _imported("jax")
    settings = jax if hasattr(jax, "enable_x64") else _imported("jax.experimental")

    def value(*arguments: Any) -> Any:
        return jax.numpy.asarray(function(*arguments))

    def slopes(*arguments: Any) -> Any:
        parts = jax.jacfwd(lambda own: value(*own).ravel())(arguments)
        return jax.numpy.hstack([part.reshape(len(part), -1) for part in parts])

    def batched(own: Callable[..., Any]) -> Callable[..., Array]:
        compiled = jax.jit(jax.vmap(own))

        def part(*arguments: Array) -> Array:
            with settings.enable_x64(True):
                return np.asarray(compiled(*arguments))

        return _in_parts(part, _JAX_BATCH, padded=True)

    return batched(value), batched(slopes)


def by_torch(function: Callable[..., Any]) -> _Pair:
    """The same."""
    torch = _imported("torch")

    def value(*arguments: Any) -> Any:
        found = function(*arguments)
        return torch.stack(list(found)) if isinstance(found, list | tuple) else found

    def slopes(*arguments: Any) -> Any:
        parts = torch.func.jacrev(lambda own: value(*own).reshape(-1))(arguments)
        return torch.hstack([part.reshape(len(part), -1) for part in parts])

    def batched(own: Callable[..., Any]) -> Callable[..., Array]:
        def part(*arguments: Array) -> Array:
            tensors = list(map(torch.from_numpy, arguments))
            with torch.no_grad():
                try:
                    return torch.func.vmap(own)(*tensors).numpy()
                except RuntimeError:  # Weights in single precision take nothing else.
                    return torch.func.vmap(own)(*(each.float() for each in tensors)).numpy()

        return _in_parts(part, _TORCH_BATCH, padded=False)

    return batched(value), batched(slopes)
