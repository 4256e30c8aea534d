"""Against the same function left to JAX's own rules."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close

from jaxmeta.numerics.pointwise import pointwise


def plain(points):
    wave = jnp.exp(1j * points["x"] * points["y"][:, :1]) * points["count"][:, None]
    return jax.lax.map(lambda own: own[::-1] * own.sum(), wave), points["x"][:, 0] > 1


def loss(function, x, y):
    waves, is_large = function({"x": x[None], "y": y[None], "count": np.array([3])})
    return ((2 + 1j) * waves**2).real.sum() * jnp.where(is_large[0], 1, 2)


TRANSFORMS = {
    "values": jax.vmap,
    "one held": lambda f: lambda x, y: jax.vmap(f, (1, None))(x.T, y[0]),
    "nested": lambda f: jax.vmap(jax.vmap(f, (0, None)), (None, 0)),
    "gradients": lambda f: jax.vmap(jax.grad(f)),
    "of a batch": lambda f: jax.grad(lambda x, y: jax.vmap(f, (0, None))(x, y[0]).sum(), 1),
    "second": lambda f: jax.vmap(jax.hessian(f)),
    "reverse twice": lambda f: jax.vmap(jax.jacrev(jax.grad(f), 1)),
    "none": lambda f: lambda x, y: jax.vmap(f)(x[:0], y[:0]).sum(),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_each_transform(name):
    x, y = np.random.default_rng(0).uniform(0, 2, (2, 5, 3))
    ours, theirs = (TRANSFORMS[name](partial(loss, f)) for f in (partial(pointwise, plain), plain))
    assert_close(jax.jit(ours)(x, y), theirs(x, y), 1e-9)


def test_a_batch_comes_as_more_points():
    counts = set()

    def noted(x):
        counts.add(len(x))
        return 2 * x

    jax.vmap(lambda x: pointwise(noted, x))(np.ones((7, 2)))
    assert max(counts) == 14
