"""A barrier that makes XLA's CPU compiler store an array and not fuse across it.

Left alone, XLA repeats shared arithmetic in every kernel that needs it, and pulls concatenations
into loops that then do not vectorize. `lax.optimization_barrier` is removed before fusion, so the
barrier here is a loop that never runs. On other devices it is nothing at all.
"""

from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def stored(values: Any) -> Any:
    """The same arrays. Their derivatives are stored too."""
    return jax.tree.map(lambda x: _stored.bind(x) if isinstance(x, jax.core.Tracer) else x, values)


def _through_idle_loop(x: jax.Array) -> jax.Array:
    def idle(state: tuple) -> tuple:
        # One barrier for both would, under shard_map, make the flag vary as the array does.
        return tuple(map(lax.optimization_barrier, state))

    return lax.while_loop(lambda state: state[0], idle, (lax.optimization_barrier(False), x))[1]


_stored = Primitive("stored")
_stored.def_impl(lambda x: x)
_stored.def_abstract_eval(lambda x: x)
ad.deflinear(_stored, lambda cotangent: [_stored.bind(cotangent)])
batching.defvectorized(_stored)
mlir.register_lowering(_stored, lambda _, x: [x])
mlir.register_lowering(_stored, mlir.lower_fun(_through_idle_loop, False), platform="cpu")
