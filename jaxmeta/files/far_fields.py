"""Far fields as TICRA's .cut and HFSS's .ffd files hold them."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxmeta._errors import InputError
from jaxmeta.files.quantities import show
from jaxmeta.files.text import LOOKALIKES, FilePath, read_text

_MAX_MEGABYTES = 64
_FROM_CIRCULAR = np.array([[1, -1j], [1, 1j]]) / 2**0.5


class FeedPattern(NamedTuple):
    """Scaled so that |field|² is the directivity."""

    frequency: np.ndarray | None  # A .cut file does not state its frequencies.
    theta: np.ndarray
    phi: np.ndarray  # Rising, over less than one turn.
    field: Complex[np.ndarray, "frequency theta phi 2"]  # On Ludwig's x and y.

    def at(self, frequency: np.ndarray, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        """(frequency, direction, 2). The pattern of a lone frequency serves for all."""
        from scipy.interpolate import CubicSpline, RegularGridInterpolator

        if theta.max() > self.theta[-1] + 1e-9:
            raise InputError(
                f"the pattern ends {show(self.theta[-1], 'rad')} from its axis, and the surface "
                f"reaches {show(theta.max(), 'rad')}. Export a wider one."
            )
        around = np.append(self.phi, self.phi[0] + 2 * np.pi)
        closed = np.concatenate([self.field, self.field[:, :, :1]], axis=2)
        dense, polar = (
            np.linspace(around[0], around[-1], 181),
            np.linspace(0, theta.max() + 1e-9, 361),
        )
        found = []
        for own in closed[self._nearest(frequency)]:
            rings = CubicSpline(around, CubicSpline(self.theta, own)(polar), 1, "periodic")(dense)
            turned = (phi - around[0]) % (2 * np.pi) + around[0]
            found.append(RegularGridInterpolator((polar, dense), rings)((theta, turned)))
        return np.array(found)

    def _nearest(self, frequency: np.ndarray) -> np.ndarray:
        if len(self.field) == 1:
            return np.zeros(1, int)
        if self.frequency is None:
            if len(self.field) != len(frequency):
                raise InputError(
                    f"it holds {len(self.field)} patterns, and the design has {len(frequency)} "
                    "frequencies. Give one pattern, or one for each."
                )
            return np.arange(len(frequency))
        if (
            frequency.min() < 0.98 * self.frequency.min()
            or frequency.max() > 1.02 * self.frequency.max()
        ):
            raise InputError("the design's frequencies reach beyond those of the pattern.")
        return np.abs(frequency[:, None] - self.frequency).argmin(axis=1)


def read_far_field(path: FilePath) -> FeedPattern:
    suffix = Path(path).suffix.lower()
    if suffix not in (".cut", ".ffd"):
        raise InputError("a feed's pattern must be a .cut or a .ffd file.")
    lines = read_text(path, _MAX_MEGABYTES).translate(LOOKALIKES).split("\n")
    frequency, theta, phi, field = (_cuts if suffix == ".cut" else _grid)(lines)
    theta, phi, field = _all_around(np.radians(theta), np.radians(phi), field)
    widths = (np.roll(phi, -1) - np.roll(phi, 1)) % (2 * np.pi) / 2
    power = np.trapezoid((np.abs(field) ** 2).sum(axis=-1) @ widths * np.sin(theta), theta)
    if not (power > 0).all():
        raise InputError("the pattern is zero throughout.")
    return FeedPattern(
        frequency, theta, phi, field * np.sqrt(4 * np.pi / power)[:, None, None, None]
    )


def _numbers(line: str) -> list[float] | None:
    # Fortran may write D for E, and leaves the E out of an exponent of three digits.
    words = re.split(
        r"[\s,;]+", re.sub(r"(?<=\d)(?:[dD]|(?=[+-]\d{3}\b))", "e", line).strip(" \t,;")
    )
    try:
        values = [float(word) for word in words]
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _fields(lines: list[tuple[int, str]], count: int, width: int) -> np.ndarray:
    rows = [_numbers(line) for _, line in lines[:count]]
    for (number, line), row in zip(lines, rows, strict=False):
        if row is None or len(row) != width:
            raise InputError(f"line {number}, {line.strip()!r:.60}, should have {width} numbers.")
    if len(rows) < count:
        raise InputError(f"the file ends {count - len(rows):,} lines too soon. Export it again.")
    return np.array(rows).view(complex)[:, :2]


def _filled(lines: list[str]) -> list[tuple[int, str]]:
    return [(number, line) for number, line in enumerate(lines, start=1) if line.strip(" \t,;")]


def _cuts(texts: list[str]) -> tuple:
    lines, at, cuts, titles = _filled(texts), 0, [], 0
    while at < len(lines):
        heading, at = _numbers(lines[at][1]), at + 1
        if heading is None or len(heading) != 7:
            if heading and (titles := titles + 1) > 1:
                raise InputError(f"line {lines[at - 1][0]} lies outside any cut. Check the counts.")
            continue
        start, step, count, phi, components, kind, width = heading
        if kind != 1 or components not in (1, 2, 3) or width not in (2, 3) or count < 4:
            raise InputError(
                "only polar cuts of four or more points are read, with θ and φ, circular or Ludwig "
                "components."
            )
        field = _fields(lines[at : (at := at + int(count))], int(count), 2 * int(width))
        if components < 3:
            field = to_ludwig(field, np.radians(phi)) if components == 1 else field @ _FROM_CIRCULAR
        cuts.append((start + step * np.arange(count), phi, field))
        titles = 0
    if not cuts:
        raise InputError("it holds no cut. Each starts with a line of seven numbers.")
    angles, phis, fields = zip(*cuts, strict=True)
    each = len(phis) // phis.count(phis[0])
    if phis != phis[:each] * (len(phis) // each) or any(
        not np.array_equal(own, angles[0]) for own in angles
    ):
        raise InputError("the cuts differ in their angles. Export them on one grid.")
    field = np.reshape(fields, (-1, each, len(angles[0]), 2)).swapaxes(1, 2)
    return None, angles[0], np.array(phis[:each]), field


def _grid(texts: list[str]) -> tuple:
    lines, axes = _filled(texts), []
    for _, line in lines[:2]:
        if (span := _numbers(line)) and len(span) == 3 and 2 <= span[2] <= 10**5:
            axes.append(np.linspace(span[0], span[1], int(span[2])))
    if len(axes) < 2:
        raise InputError(
            "it must start with the first, the last and the count of θ, and then of φ."
        )
    (theta, phi), frequencies, rows = axes, [], []
    for number, line in lines[2:]:
        word, _, rest = line.strip().lower().replace("\t", " ").partition(" ")
        if word == "frequency" and (value := _numbers(rest)):
            frequencies.append(value[0])
        elif word != "frequencies":
            rows.append((number, line))
    count = max(1, len(frequencies)) * len(theta) * len(phi)
    if len(rows) > count:
        raise InputError(
            f"it has {len(rows):,} lines of fields, and its heading promises {count:,}."
        )
    field = _fields(rows, count, 4).reshape(-1, len(theta), len(phi), 2)
    return np.array(frequencies), theta, phi, to_ludwig(field, np.radians(phi))


def to_ludwig(field: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """From the θ and φ components. With -φ, back again."""
    along, across, cosine, sine = field[..., 0], field[..., 1], np.cos(phi), np.sin(phi)
    return np.stack([along * cosine - across * sine, along * sine + across * cosine], axis=-1)


def _all_around(theta: np.ndarray, phi: np.ndarray, field: np.ndarray) -> tuple:
    """With θ from zero, and cuts that stop short of a turn completed by the feed's two mirrors."""
    order = np.argsort(theta)
    theta, field = theta[order].round(9), field[:, order]
    if theta[0] < 0:
        if not np.allclose(theta, -theta[::-1]):
            raise InputError("θ must start at zero, or run equally far on both sides of it.")
        both = np.concatenate([field, field[:, ::-1]], axis=2)
        theta, phi, field = theta[theta >= 0], np.append(phi, phi + np.pi), both[:, theta >= 0]
    for mirror in (0, np.pi, None):
        phi, first = np.unique((phi + 1e-7).round(7) % (2 * np.pi), return_index=True)
        distinct = np.diff(phi, prepend=-1) > 1e-5
        phi, field = phi[distinct], field[:, :, first[distinct]]
        if np.diff(phi, append=phi[0] + 2 * np.pi).max() < np.pi / 2 + 1e-5:
            return theta, phi, field
        strength = (np.abs(field[:, :2]) ** 2).sum(axis=(0, 1, 2))
        if mirror is None or strength.min() > 0.01 * strength.max():
            break
        image = field * np.where(strength == strength.max(), 1, -1)
        phi, field = np.append(phi, mirror - phi), np.concatenate([field, image], axis=2)
    raise InputError(
        "the cuts leave a gap of over 90 deg in φ. Give them all around, or for a feed along x or y, "
        "from 0 to 90 deg."
    )


def cut_text(title: str, theta: np.ndarray, phi: float, field: np.ndarray, circular: bool) -> str:
    """One polar cut, in degrees, of Ludwig's x and y or of the right and the left hand."""
    heading = f"{theta[0]:.9g} {theta[1] - theta[0]:.9g} {len(theta)} {phi:.9g} {3 - circular} 1 2"
    return f"{title}\n{heading}\n{_rows(field)}"


def ffd_text(frequency: np.ndarray, fields: Complex[np.ndarray, "frequency theta phi 2"]) -> str:
    """The θ and φ components over the whole sphere."""
    blocks = (f"Frequency {f:.12e}\n{_rows(own)}" for f, own in zip(frequency, fields, strict=True))
    grid = f"0 180 {fields.shape[1]}\n-180 180 {fields.shape[2]}\n"
    return f"{grid}Frequencies {len(frequency)}\n{''.join(blocks)}"


def _rows(field: np.ndarray) -> str:
    values = np.ascontiguousarray(field).view(float).ravel()
    return "%.7e %.7e %.7e %.7e\n" * (len(values) // 4) % tuple(values)
