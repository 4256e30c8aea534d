"""The goals as one smooth loss.

Shortfalls share one scale, on which 1 is a decibel, 1% of frequency, 5% of Q or 5% of the power.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta import goals
from jaxmeta.design.documents.document import Design
from jaxmeta.design.optimizing.evaluation import evaluated, excess_of
from jaxmeta.structure.stack import Stack

_SHARPNESS = 30.0
_PENALTY = 2.0
_RESERVE = 0.03  # Kept in hand on each goal while something else is made least.


def loss(stack: Stack, design: Design, wanted: Sequence[Any]) -> jax.Array:
    """The worst shortfall, smoothed. Where something is to be made least, that plus a penalty."""
    shortfalls, least = [], []
    for goal, found in evaluated(stack, design, wanted, fine=False):
        if isinstance(goal, goals.LeastThickness):
            least.append(jnp.log(jnp.mean(found) + 1e-9))
        elif isinstance(goal, goals.WidestBand):
            least.append(
                -_soft_bandwidth(
                    found.frequency, excess_of(goal, found.values).max(axis=(0, 1)) / _scale(goal)
                )
            )
        elif isinstance(goal, goals.Resonance):
            for error, allowed, scale in found:
                shortfalls.append((jnp.hypot(error, 0.3 * allowed) - allowed).ravel() / scale)
        else:
            shortfalls.append(excess_of(goal, found.values).ravel() / _scale(goal))
    if not shortfalls:
        return sum(least, start=jnp.zeros(()))
    worst = jax.nn.logsumexp(_SHARPNESS * jnp.concatenate(shortfalls)) / _SHARPNESS
    if not least:
        return worst
    # A hard maximum, since a tight tolerance leaves less room than smoothing would take.
    return sum(least) + _PENALTY * jax.nn.softplus(
        8 * _SHARPNESS * (jnp.concatenate(shortfalls).max() + _RESERVE)
    ) / (8 * _SHARPNESS)


def _scale(goal: Any) -> float:
    return 0.05 if goal.quantity == "absorption" else 1.0


def _soft_bandwidth(frequency: np.ndarray, excess: jax.Array) -> jax.Array:
    """The logarithm of the widest band's ratio, with a slope even where no band exists yet."""
    inside = jax.nn.sigmoid(-excess / 0.1)
    runs = jax.lax.scan(lambda run, share: (share * (run + 1),) * 2, jnp.zeros(()), inside)[1]
    return (runs.max() + 0.1 * jax.nn.sigmoid(-excess / 2).sum()) * np.log(
        frequency[1] / frequency[0]
    )
