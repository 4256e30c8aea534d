"""Every cell's numbers: from the phases that the beams need, and then by descent on all at once."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex, Float

from jaxmeta.numerics.arrays import Array
from jaxmeta.surfaces.aperture import Aperture
from jaxmeta.surfaces.objective import Leaving, Objective
from jaxmeta.surfaces.table import CellTable

Places = Float[np.ndarray, "axis cell"]  # On the table's axes, counted in nodes.

_MOST_CHOICES = 400
_MOST_FREQUENCIES = 7
_REFERENCE_PHASES = 24
_CELLS_AT_ONCE = 4096
_RELUCTANCE = 0.15  # The share of a cell's field that a move across its whole range must gain.
_TILE = 1.0  # In wavelengths, of the chequerboard that a ceiling alone starts from.


class Synthesis:
    def __init__(self, aperture: Aperture, table: CellTable, wanted: Sequence[Any]) -> None:
        self.aperture, self.objective = aperture, Objective(aperture, wanted, _MOST_FREQUENCIES, 3)
        self.sides = 2 - aperture.grounded
        self.table = table.keeping(slice(None), slice(2 * self.sides))
        self.angles = table.angles(aperture.illumination.slant)

    def waves(self, places: Array) -> Leaving:
        s = self.table.at(list(places), self.angles)
        leaving = (s * self.aperture.illumination.field.swapaxes(0, 1)[:, :, None]).sum(axis=3)
        return leaving.reshape(*leaving.shape[:2], self.sides, 2)

    def from_phases(self) -> Places:
        """Each cell takes what adds most to the beams at the middle frequency.

        The phase that they are all referred to is free, and is chosen where the cells can best follow.
        """
        aims, illumination = self.objective.aims, self.aperture.illumination
        best: tuple = (-np.inf,)
        middle = np.outer(self._choices.mean(axis=1), np.ones(len(illumination.slant)))
        for co in (0, 1) if aims else (0,):
            pull = np.zeros(
                (len(illumination.slant), len(illumination.field), self.sides, 2), complex
            )
            for number, goal in enumerate(dict.fromkeys(id(aim.goal) for aim in aims)):
                own = [aim for aim in aims if id(aim.goal) == goal]
                _, index, side, weights = own[len(own) // 2]
                # Beams that all start in phase would ask for a wave that no phase alone can make.
                stagger = np.exp(1j * np.pi * number**2 / len({id(aim.goal) for aim in aims}))
                pull[:, index, side] += stagger * weights[:, co] / np.linalg.norm(weights[:, co])
            if not aims:
                self._chequer(pull)
            turns = np.exp(2j * np.pi * np.arange(_REFERENCE_PHASES) / _REFERENCE_PHASES)
            scores, choices = self._best_choices(pull, turns, middle)
            reference = scores.sum(axis=0).argmax()
            if (total := scores[:, reference].sum()) > 1.001 * best[0]:
                best = total, co, self._choices[:, choices[:, reference]]
        self.objective.co = best[1]
        return np.asarray(best[2], float)

    def descended(self, places: Places, steps: int, advance: Callable[[int], None]) -> Places:
        """Jumps come first, since descent cannot carry a cell to the other end of its range."""
        places = self._jumped(places, steps // (3 if self._free else 1), advance)
        return self._slid(places, steps - steps // 3, advance) if self._free else places

    @cached_property
    def value_and_gradient(self) -> Callable[[Places], tuple[Array, Array]]:
        return jax.jit(jax.value_and_grad(lambda places: self.objective.loss(self.waves(places))))

    @property
    def _free(self) -> list[int]:
        return [index for index, axis in enumerate(self.table.axes) if axis.is_range]

    @cached_property
    def _choices(self) -> np.ndarray:
        """(axis, choice): every state, with as many nodes of each range as can be afforded."""
        states = math.prod(len(axis.nodes) for axis in self.table.axes if not axis.is_range)
        each = max(3, int((_MOST_CHOICES / states) ** (1 / max(1, len(self._free)))))
        nodes = [
            np.unique(
                np.linspace(0, len(a.nodes) - 1, each if a.is_range else 999).round().astype(int)
            )
            for a in self.table.axes
        ]
        return np.reshape(np.meshgrid(*nodes, indexing="ij"), (len(nodes), -1))

    def _chequer(self, pull: np.ndarray) -> None:
        sites, index = self.aperture.sites, pull.shape[1] // 2
        wavelength = 2 * np.pi / self.aperture.wavenumber[index]
        counts = sites.indices.max(axis=0) + 1
        across = counts * np.linalg.norm(sites.vectors, axis=1) / (_TILE * wavelength)
        tiles = sites.indices * (2 * np.maximum(1, np.round(across / 2))).astype(int) // counts
        signs = (-1) ** tiles.sum(axis=1)
        side = self.objective.limits[0].side
        pull[:, index, side] = signs[:, None] * self.aperture.illumination.field[index].conj()

    def _best_choices(
        self, pull: Leaving, turns: np.ndarray, home: Places
    ) -> tuple[np.ndarray, np.ndarray]:
        """(cell, turn): the greatest Re(turn · pull · wave) among the choices, and which gives it.

        Of two that give one phase, the nearer to `home` wins, so that neighbours stay alike.
        """
        used = np.flatnonzero(pull.any(axis=(0, 2, 3)))
        s = self.table.s[*self._choices][..., used, :, :]
        s = s.reshape(len(s), math.prod(s.shape[1:3]), -1).transpose(1, 2, 0)
        incident = self.aperture.illumination.field[used].swapaxes(0, 1)
        found = []
        for start in range(0, len(pull), _CELLS_AT_ONCE):
            part = slice(start, start + _CELLS_AT_ONCE)
            both = (
                pull[part][:, used].reshape(-1, len(used), 2 * self.sides, 1)
                * incident[part, :, None]
            )
            shares = np.zeros((len(both), len(s)))
            np.put_along_axis(shares, self.angles.nodes[part], self.angles.weights[part], axis=1)
            rows = (shares[:, :, None] * both.reshape(len(both), 1, -1)).reshape(len(both), -1)
            scores: Complex[np.ndarray, "cell choice"] = rows @ s.reshape(rows.shape[1], -1)
            away = sum(
                np.abs(self._choices[i] - home[i, part, None]) / len(self.table.axes[i].nodes)
                for i in self._free
            )
            cost = _RELUCTANCE * np.abs(scores).max(axis=1, keepdims=True) * away
            turned = ((turn * scores).real - cost for turn in turns)
            found.append([(own.max(axis=1), own.argmax(axis=1)) for own in turned])
        best, choices = np.concatenate(found, axis=2).transpose(1, 2, 0)
        return best, choices.astype(int)

    def _jumped(self, places: Places, steps: int, advance: Callable[[int], None]) -> Places:
        """The cells whose change of choice promises most make it: as many as still lower the loss."""
        derivative_of = jax.jit(jax.value_and_grad(self.objective.loss))
        waves, random = self.waves(places), np.random.default_rng(0)
        (loss, derivative), count, gains = derivative_of(waves), max(1, len(waves) // 8), None
        for _ in range(steps):
            advance(1)
            if gains is None:
                best, choices = (
                    own[:, 0]
                    for own in self._best_choices(-np.asarray(derivative), np.ones(1), places)
                )
                gains = best + (np.asarray(derivative) * waves).real.sum(axis=(1, 2, 3))
            # Some chance in the order lets a failed move be followed by another.
            moved = np.argsort(-gains * random.uniform(0.3, 1, len(gains)))[:count]
            if not len(moved := moved[gains[moved] > 1e-9]):
                break
            tried = places.copy()
            tried[:, moved] = self._choices[:, choices[moved]]
            found = derivative_of(changed := self.waves(tried))
            if found[0] < loss:
                places, waves, (loss, derivative), gains = tried, changed, found, None
                count = min(len(waves), 2 * count)
            else:
                count = max(1, count // 3)
        return places

    def _slid(self, places: Places, steps: int, advance: Callable[[int], None]) -> Places:
        from scipy import optimize

        free, places = self._free, places.copy()
        tops = np.array([len(self.table.axes[index].nodes) - 1 for index in free])[:, None]
        # In these units every cell moves the loss alike: a bright one less far, and a steep one too.
        step = np.where(places[free] < tops, 1, -1)
        units = np.empty(step.shape)
        for row, index in enumerate(free):
            beside = places.copy()
            beside[index] += step[row]
            change = np.linalg.norm(
                (self.waves(beside) - self.waves(places)).reshape(len(step.T), -1), axis=1
            )
            units[row] = (
                np.median(change) / np.hypot(change, 0.3 * np.median(change) + 1e-30) + 1e-9
            )

        def evaluate(flat: np.ndarray) -> tuple[float, np.ndarray]:
            places[free] = flat.reshape(units.shape) * units
            loss, derivative = self.value_and_gradient(places)
            return float(loss), (np.asarray(derivative)[free] * units).ravel()

        found = optimize.minimize(
            evaluate,
            (places[free] / units).ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(0, (tops / units).ravel()),
            callback=lambda _: advance(1),
            options={"maxiter": steps, "gtol": 0, "ftol": 1e-9},
        )
        places[free] = found.x.reshape(units.shape) * units
        return places
