"""Inputs that JAX has spread over a mesh of devices, whose types then say how they are spread."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import PartitionSpec

from jaxmeta.numerics.arrays import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def on_any_mesh(
    function: Callable[Arguments, Result], is_shared: Callable[[Any], bool]
) -> Callable[Arguments, Result]:
    """Leaves the inside of a broadcasting function to the compiler, and shards its results as its inputs.

    On the explicit axes of `jax.make_mesh`, JAX would want the sharding of every reshape spelled out.
    `is_shared` picks the parts of the inputs that do not broadcast.
    """

    @wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten((args, kwargs))
        traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
        types = [jax.typeof(leaf) for leaf in traced.values()]
        mesh = next(
            (aval.sharding.mesh for aval in types if aval.sharding.mesh.explicit_axes), None
        )
        if mesh is None:
            return function(*args, **kwargs)

        def inside(values: dict[int, Any]) -> Result:
            given = jax.tree.unflatten(structure, [values.get(*leaf) for leaf in enumerate(leaves)])
            return function(*given[0], **given[1])

        # Arrays broadcast from their last axes.
        widest = max(types, key=lambda aval: sum(axis is not None for axis in aval.sharding.spec))
        rank = max(getattr(leaf, "ndim", 0) for leaf in jax.tree.leaves((args, kwargs), is_shared))
        spec = PartitionSpec(*[None] * (rank - widest.ndim), *widest.sharding.spec)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(inside, out_sharding=spec)(traced)

    return wrapped


def varying_alike(tree: Any) -> Any:
    """Under `jax.shard_map`, every array marked as differing between devices if any does, as loops need."""
    if not is_traced(tree) or not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    def axes_of(leaf: Any) -> frozenset[str]:
        return jax.typeof(leaf).manual_axis_type.varying

    every = frozenset().union(*map(axes_of, jax.tree.leaves(tree)))
    return jax.tree.map(lambda x: jax.lax.pcast(x, tuple(every - axes_of(x)), to="varying"), tree)
