"""Getting from a JAX program to the host, and from there to the user's matvec, without deadlock.

XLA runs a callback on a thread of its pool. Once callbacks hold every thread, whatever waits for
that pool waits for ever: a nested JAX computation, and even the copy that ``jax.pure_callback``
makes of a large argument. So a callback here reads XLA's buffers as they are, and the matvec runs
on a CPU client with a pool of its own. Under a mesh, that client has a mesh of the same shape.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxlib.xla_client import make_cpu_client

from operator_adapters import Array

from .arguments import faults_in_values
from .plans import Products, SharedPlan

#: DLPack's code for the memory of the CPU.
_CPU = 1


def is_traced(arrays: Sequence[Any]) -> bool:
    """Say whether some array has no value yet."""
    return any(isinstance(array, jax.core.Tracer) for array in arrays)


def varying_axes(arrays: Sequence[Any]) -> frozenset[Any]:
    """Return the axes of an enclosing ``shard_map`` along which some array differs by device."""
    return frozenset().union(*(jax.typeof(array).manual_axis_type.varying for array in arrays))


def vary_with(arrays: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """Mark each array as differing by device wherever one of `others` does, as JAX's own do."""
    axes, marked = varying_axes(others), []
    for array in arrays:
        missing = tuple(axes - varying_axes([array]))
        marked.append(jax.lax.pcast(array, missing, to="varying") if missing else array)
    return marked


def replicated(array: Any) -> Any:
    """Return `array` with the type of a result from the host, which no mesh axis splits."""
    sharding = jax.typeof(array).sharding
    whole = NamedSharding(sharding.mesh, PartitionSpec())
    return jax.sharding.reshard(array, whole) if any(sharding.spec) else array


def on_host(
    work: Callable[..., Sequence[Any]], results: list[Any], arrays: list[Any], errors: str
) -> list[Any]:
    """Return ``work(*arrays)`` from NumPy, with the shapes and types of `results`.

    Known values go straight there, so that an exception keeps its type. A fault in the values is
    treated as the keyword `errors` asks.
    """

    def values_of(arguments: Iterable[Array]) -> Sequence[Any]:
        with faults_in_values(errors):
            return work(*arguments)
        return [np.broadcast_to(np.nan, result.shape) for result in results]

    if not is_traced(arrays):
        values = values_of(map(np.asarray, arrays))
        return [jax.numpy.asarray(v, like.dtype) for v, like in zip(values, results, strict=True)]

    def fill(context: Any, outputs: list[Any], *buffers: Any) -> None:
        if outputs[0].__dlpack_device__()[0] != _CPU:
            raise NotImplementedError(
                "operator_logdet.jax runs on CPUs only, but this program is on another device. Set "
                'JAX_PLATFORMS=cpu, or move its arrays to jax.devices("cpu")[0].'
            )
        # The buffers are copied because XLA reuses them, and a plan outlives the call.
        values = values_of(np.asarray(buffer).copy() for buffer in buffers)
        for output, value in zip(outputs, values, strict=True):
            np.asarray(output)[...] = value

    @jax.custom_jvp
    def call(*arrays: Any) -> list[Any]:
        return vary_with(buffer_callback(fill, results, vmap_method="sequential")(*arrays), arrays)

    @call.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError("operator_logdet.jax.logdet has first derivatives only.")

    return call(*arrays)


_device_lock = threading.Lock()


@cache
def _own_devices(count: int) -> Any:
    return make_cpu_client(asynchronous=False, num_devices=count).devices()


def _own_mesh(jaxpr: Any) -> Any:
    """Return a mesh of our own devices, like the one that a product's types refer to.

    The product must just have been traced. A mesh with no axes has one device.
    """
    like = jax.sharding.get_abstract_mesh()
    if like.manual_axes:  # Inside shard_map, each device has a matrix of its own.
        like = jax.sharding.AbstractMesh((), ())
    else:
        meshes = (constant.aval.sharding.mesh for constant in jaxpr.constvars)
        like = next((each for each in meshes if each.explicit_axes), like)
    # Callbacks on two devices may ask at once, and arrays from two clients cannot be mixed.
    with _device_lock:
        devices = _own_devices(max(like.size, 1))
    return Mesh(np.reshape(devices, like.axis_sizes), like.axis_names, like.axis_types)


def own_array(array: Any) -> Any:
    """Return a JAX array. It would share a NumPy array's memory, which may change before use."""
    return jax.numpy.array(array) if isinstance(array, np.ndarray) else jax.numpy.asarray(array)


def split_matvec(closed: Any) -> tuple["TracedMatvec", list[Any]]:
    """Return a traced product as a pure function, and the arrays to call it with.

    NumPy has no type for a random key, so one travels as its raw bits.
    """
    impls, arrays = {}, []
    for index, constant in enumerate(closed.consts):
        if jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key):
            impls[index], constant = jax.random.key_impl(constant), jax.random.key_data(constant)
        arrays.append(own_array(constant))
    return TracedMatvec(closed.jaxpr, impls), arrays


class TracedMatvec:
    """A product as a pure function of arrays: the parameters, and all else that it closes over."""

    def __init__(self, jaxpr: Any, key_impls: dict[int, Any]) -> None:
        self._jaxpr, self._key_impls = jaxpr, key_impls
        self._is_x64 = jax.config.jax_enable_x64
        self._mesh = _own_mesh(jaxpr)
        self._whole = NamedSharding(self._mesh, PartitionSpec())
        self._vector = jaxpr.invars[0].aval
        self._compiled: dict[Any, Any] = {}

    def __call__(self, arrays: Sequence[Any], block: Any) -> Any:
        """Multiply a block, in JAX."""
        constants = list(arrays)
        for index, impl in self._key_impls.items():
            constants[index] = jax.random.wrap_key_data(constants[index], impl=impl)
        product = jaxpr_as_fun(ClosedJaxpr(self._jaxpr, constants))
        return replicated(jax.vmap(product, 1, 1)(block)[0])

    def to_host(self, *values: Array) -> Products:
        """Return the matrix for these `values` of the arrays."""
        multiply = partial(self._run, None, self.__call__, self._place(values))
        return Products(multiply, self._vector.size, self._vector.dtype)

    def gradients(
        self, plan: SharedPlan, values: tuple[Array, ...], wanted: tuple[int, ...]
    ) -> list[Array]:
        """Return the gradient of the log-determinant by each of the `wanted` arrays."""
        pull_back = partial(self._run, wanted, partial(self._pull, wanted), self._place(values))
        totals = [np.zeros(values[i].shape, np.result_type(values[i], np.float64)) for i in wanted]
        dtype = self._vector.dtype

        def add(left: Array, right: Array) -> None:
            terms = pull_back(left.astype(dtype), right.conj().astype(dtype))
            for total, term in zip(totals, terms, strict=True):
                total += term

        plan.for_each_pair(add)
        return totals

    def trace_rules(self, arrays: Sequence[Any], wanted: tuple[int, ...]) -> None:
        """Trace the matvec's ``custom_jvp`` rules now, when JAX itself would.

        JAX traces such a rule on first use, and keeps the result. Under ``jit`` that use would
        be in the callback, by when a variable that the rule closes over may have changed.
        """
        block = jax.ShapeDtypeStruct((self._vector.size, 1), self._vector.dtype)
        jax.eval_shape(partial(self._pull, wanted), list(arrays), block, block)

    def _pull(self, wanted: tuple[int, ...], arrays: list[Any], block: Any, cotangent: Any) -> Any:
        def product(*chosen: Any) -> Any:
            changed = dict(zip(wanted, chosen, strict=True))
            return self([changed.get(i, array) for i, array in enumerate(arrays)], block)

        return jax.vjp(product, *(arrays[i] for i in wanted))[1](cotangent)

    @contextmanager
    def _on_own_devices(self) -> Iterator[None]:
        """Set aside this thread's trace, mesh and ``disable_jit``, which would move the work."""
        with (
            jax.core.eval_context(),
            jax.set_mesh(self._mesh if self._mesh.axis_names else None),
            jax.enable_x64(self._is_x64),
            jax.disable_jit(False),
        ):
            yield

    def _place(self, arrays: Sequence[Array]) -> list[Any]:
        """Copy arrays to our own devices, split as when traced."""
        axes = self._mesh.axis_names
        specs = (each.aval.sharding.spec if axes else () for each in self._jaxpr.constvars)
        with self._on_own_devices():
            return [
                jax.device_put(array, NamedSharding(self._mesh, PartitionSpec(*spec)))
                for array, spec in zip(arrays, specs, strict=True)
            ]

    def _run(self, purpose: Any, function: Any, placed: list[Any], *blocks: Array) -> Any:
        with self._on_own_devices():
            if (key := (purpose, blocks[0].shape)) not in self._compiled:
                shapes = (
                    jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=self._whole) for x in blocks
                )
                lowered = jax.jit(function, out_shardings=self._whole).lower(placed, *shapes)
                self._compiled[key] = lowered.compile()
            return jax.tree.map(np.asarray, self._compiled[key](placed, *blocks))
