"""Stacks spread over several devices. Those are set when JAX starts, so this runs as a program."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jaxmeta as jm


def check():
    mesh, spec = jax.make_mesh((4,), ("x",)), PartitionSpec("x")
    sheet = jm.Sheet(jm.shapes.dipole(length=9e-3, width=2.5e-4), period=0.01, accuracy="draft")
    thickness = np.linspace(1e-3, 3e-3, 8)
    spread = jax.device_put(thickness, NamedSharding(mesh, spec))

    board = jm.Layer(thickness=1e-3, eps_r=3.0, name="board")
    ready = jm.prepare(jm.Stack([sheet, board]), 1e10, ranges={"board.thickness": (1e-3, 3e-3)})
    bare = jm.Stack([board])

    def power(thickness, stack=bare):
        stack = jm.with_values(stack, {"board.thickness": thickness})
        return abs(jm.solve(stack, 1e10).transmission("te")) ** 2

    def by_hand(function):
        return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec))

    def patterned(thickness):
        return power(thickness, ready)

    # Airy's formula, with n² = 3.
    phase = 2 * np.pi * 1e10 / 299_792_458 * np.sqrt(3)
    exact = 1 / (1 + np.sin(phase * thickness) ** 2 / 3)
    slope = jax.grad(lambda own: power(own).sum())
    for function, expected in (
        (power, exact),
        (slope, -(exact**2) * phase * np.sin(2 * phase * thickness) / 3),
        (patterned, patterned(thickness)),
    ):
        for transformed in (by_hand(function), jax.jit(function)):
            found = transformed(spread)
            np.testing.assert_allclose(found, expected, rtol=1e-9)
            assert len(found.sharding.device_set) == 4
    np.testing.assert_allclose(jax.jit(jax.vmap(power))(spread), exact, rtol=1e-9)


@pytest.mark.slow
def test_shard_map_and_a_mesh_of_devices():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    subprocess.run([sys.executable, __file__], env=os.environ | flags, check=True)


if __name__ == "__main__":
    check()
