"""A function of many independent points, to which `vmap` only adds more points.

Left alone, `vmap` gives each step of a function the whole batch, which then falls out of the cache.
`jax.custom_batching.custom_vmap` would prevent that, but it cannot be differentiated in reverse.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Flat = Callable[..., Sequence[jax.Array]]


def pointwise(function: Callable[[Any], Any], points: Any) -> Any:
    """`function(points)`. Every array in and out has the point first, and nothing else may be traced."""
    leaves, structure = jax.tree.flatten(points)
    results, result_structure = jax.tree.flatten(jax.eval_shape(function, points))

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(function(jax.tree.unflatten(structure, leaves)))

    return jax.tree.unflatten(result_structure, _bind(flat, leaves, results))


def _bind(function: Flat, operands: Sequence[Any], results: Sequence[Any]) -> list[jax.Array]:
    types = tuple((result.shape[1:], result.dtype) for result in results)
    return _pointwise.bind(*operands, function=function, types=types)


def _types(*operands: Any, function: Flat, types: tuple) -> list[Any]:
    count = operands[0].shape[0]
    return [jax.typeof(jax.ShapeDtypeStruct((count, *shape), dtype)) for shape, dtype in types]


def _batched(operands: Sequence[Any], axes: Sequence[Any], **params: Any) -> tuple[list, list]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    stacked = [batching.bdim_at_front(operand, axis, size) for operand, axis in pairs]
    results = _pointwise.bind(*(jax.lax.collapse(operand, 0, 2) for operand in stacked), **params)
    shape = stacked[0].shape[:2]
    return [result.reshape(*shape, *result.shape[1:]) for result in results], [0] * len(results)


def _of_some(function: Flat, operands: Sequence[Any], chosen: Sequence[bool]) -> Flat:
    """As a function of the chosen operands, with the others held."""

    def restricted(*values: jax.Array) -> list[jax.Array]:
        given, pairs = iter(values), zip(operands, chosen, strict=True)
        return list(
            function(*(next(given) if is_chosen else operand for operand, is_chosen in pairs))
        )

    return restricted


def _derivatives(primals: Sequence, tangents: Sequence, *, function: Flat, types: tuple) -> tuple:
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    smooth = [i for i, (_, dtype) in enumerate(types) if jnp.issubdtype(dtype, jnp.inexact)]

    def linear(*operands: jax.Array) -> list[jax.Array]:
        at, changes = operands[: len(moving)], operands[len(moving) :]
        moved = tuple(operand for operand, moves in zip(at, moving, strict=True) if moves)
        derivatives = jax.jvp(_of_some(function, at, moving), moved, changes)[1]
        return [derivatives[i] for i in smooth]

    results = _pointwise.bind(*primals, function=function, types=types)
    changes = [tangent for tangent in tangents if not isinstance(tangent, ad.Zero)]
    derivatives = iter(_bind(linear, [*primals, *changes], [results[i] for i in smooth]))
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, [next(derivatives) if i in smooth else zero for i, zero in enumerate(zeros)]


def _transposed(cotangents: Sequence, *operands: Any, function: Flat, types: tuple) -> list:
    unknown = list(map(ad.is_undefined_primal, operands))
    wanted = [operand.aval for operand in operands if ad.is_undefined_primal(operand)]

    def transposed(*values: jax.Array) -> Sequence[jax.Array]:
        weights, known = list(values[: len(types)]), iter(values[len(types) :])
        held = [None if is_unknown else next(known) for is_unknown in unknown]
        zeros = [jnp.zeros((len(weights[0]), *aval.shape[1:]), aval.dtype) for aval in wanted]
        return jax.linear_transpose(_of_some(function, held, unknown), *zeros)(weights)

    known = [operand for operand in operands if not ad.is_undefined_primal(operand)]
    pulled_back = iter(_bind(transposed, [*map(ad.instantiate_zeros, cotangents), *known], wanted))
    return [next(pulled_back) if is_unknown else None for is_unknown in unknown]


def _run(*operands: Any, function: Flat, types: tuple) -> Sequence[jax.Array]:
    return function(*operands)


_pointwise = Primitive("pointwise")
_pointwise.multiple_results = True
_pointwise.def_impl(_run)
_pointwise.def_abstract_eval(_types)
ad.primitive_jvps[_pointwise] = _derivatives
ad.primitive_transposes[_pointwise] = _transposed
batching.primitive_batchers[_pointwise] = _batched
mlir.register_lowering(_pointwise, mlir.lower_fun(_run))
