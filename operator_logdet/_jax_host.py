"""Getting from a JAX program to the host, and from there to the user's matvec, without deadlock.

XLA runs a callback on a thread of its pool. Once callbacks hold every thread, whatever waits for
that pool waits for ever: a nested JAX computation, and even the copy that ``jax.pure_callback``
makes of a large argument. So a callback here reads XLA's buffers as they are, and the matvec runs
on a CPU client with a pool of its own.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxlib.xla_client import make_cpu_client

from operator_adapters import Array


def is_traced(arrays: Sequence[Any]) -> bool:
    """Say whether some array has no value yet."""
    return any(isinstance(array, jax.core.Tracer) for array in arrays)


def on_host(work: Callable[..., Sequence[Any]], results: list[Any], arrays: list[Any]) -> list[Any]:
    """Return ``work(*arrays)`` from NumPy, with the shapes and types of `results`.

    Known values go straight there, so that an exception keeps its type.
    """
    if not is_traced(arrays):
        values = work(*map(np.asarray, arrays))
        return [jax.numpy.asarray(v, like.dtype) for v, like in zip(values, results, strict=True)]

    def fill(context: Any, outputs: list[Any], *buffers: Any) -> None:
        # XLA reuses its buffers, and a plan outlives the call.
        values = work(*(np.asarray(buffer).copy() for buffer in buffers))
        for output, value in zip(outputs, values, strict=True):
            np.asarray(output)[...] = value

    @jax.custom_jvp
    def call(*arrays: Any) -> list[Any]:
        return buffer_callback(fill, results, vmap_method="sequential")(*arrays)

    @call.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError("operator_logdet.jax.logdet has first derivatives only.")

    return call(*arrays)


@cache
def _own_device() -> Any:
    sharding = getattr(jax.sharding, "make_single_device_sharding", None)  # the later name
    device = make_cpu_client(asynchronous=False).devices()[0]
    return (sharding or jax.sharding.SingleDeviceSharding)(device)


class TracedMatvec:
    """A product as a pure function of arrays: the parameters, and all else that it closes over."""

    def __init__(self, jaxpr: Any) -> None:
        self._jaxpr, self._is_x64 = jaxpr, jax.config.jax_enable_x64
        self._compiled: dict[Any, Any] = {}

    def __call__(self, arrays: Sequence[Any], block: Any) -> Any:
        """Multiply a block, in JAX."""
        product = jaxpr_as_fun(ClosedJaxpr(self._jaxpr, list(arrays)))
        return jax.vmap(product, 1, 1)(block)[0]

    def place(self, arrays: Sequence[Array]) -> list[Any]:
        """Copy arrays to the device that `multiply` and `pull_back` run on."""
        with jax.enable_x64(self._is_x64), jax.ensure_compile_time_eval():
            return [jax.device_put(array, _own_device()) for array in arrays]

    def multiply(self, placed: list[Any], block: Array) -> Array:
        """Multiply a block, from the host."""
        return np.asarray(self._run(None, self.__call__, placed, block))

    def pull_back(
        self, placed: list[Any], wanted: tuple[int, ...], block: Array, cotangent: Array
    ) -> list[Array]:
        """Return the vector-Jacobian product for the `wanted` arrays, from the host."""

        def pull(arrays: list[Any], block: Any, cotangent: Any) -> Any:
            def product(*chosen: Any) -> Any:
                changed = dict(zip(wanted, chosen, strict=True))
                return self([changed.get(i, array) for i, array in enumerate(arrays)], block)

            return jax.vjp(product, *(arrays[i] for i in wanted))[1](cotangent)

        return [np.asarray(each) for each in self._run(wanted, pull, placed, block, cotangent)]

    def _run(self, purpose: Any, function: Any, placed: list[Any], *blocks: Array) -> Any:
        with jax.enable_x64(self._is_x64):
            if (key := (purpose, blocks[0].shape)) not in self._compiled:
                device = _own_device()
                shapes = jax.tree.map(
                    lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=device),
                    (placed, *blocks),
                )
                lowered = jax.jit(function, out_shardings=device).lower(*shapes)
                self._compiled[key] = lowered.compile()
            return self._compiled[key](placed, *blocks)
