"""Far fields as TICRA's .cut, HFSS's .ffd and CST's .ffs files hold them."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxmeta._constants import ETA_0
from jaxmeta._errors import InputError, warn
from jaxmeta.files.quantities import show
from jaxmeta.files.text import LOOKALIKES, FilePath, read_text

VOLTS_AT_UNIT_GAIN = (ETA_0 / (2 * np.pi)) ** 0.5  # The peak rE of an isotropic 1 W.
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
    """A feed's pattern, on a grid with θ from zero and φ all around."""
    readers = {".cut": _cuts, ".ffd": _hfss_grid, ".ffs": _cst_source}
    if (read := readers.get(Path(path).suffix.lower())) is None:
        raise InputError("a feed's pattern must be a .cut, .ffd or .ffs file.")
    lines = read_text(path, _MAX_MEGABYTES).translate(LOOKALIKES).split("\n")
    frequency, theta, phi, field = read(lines)
    theta, phi, field = _from_the_axis(np.radians(theta), np.radians(phi), field)
    phi, field = _all_around(phi, field)
    scale = _power_fraction(path, theta, phi, field) ** -0.5
    return FeedPattern(frequency, theta, phi, field * scale[:, None, None, None])


def _power_fraction(
    path: FilePath, theta: np.ndarray, phi: np.ndarray, field: np.ndarray
) -> np.ndarray:
    """The mean of |field|² over the sphere, at each frequency. It is 1 in the format's own scale."""
    from scipy.integrate import simpson

    widths = (np.roll(phi, -1) - np.roll(phi, 1)) % (2 * np.pi) / 2
    rings = (np.abs(field) ** 2).sum(axis=-1) @ widths / (4 * np.pi)
    listed = simpson(rings * np.sin(theta), x=theta)
    if not (listed > 0).all():
        raise InputError("the pattern is zero throughout.")
    # Beyond its last rings, a pattern that stops early is taken to be no stronger than on them.
    unlisted = rings[:, theta >= 0.9 * theta[-1]].max(axis=1) * (1 + np.cos(theta[-1]))
    unlisted = np.where(np.cos(theta[-1]) < -0.99, 0, unlisted)
    keeps_its_scale = (listed < 1) & (listed + unlisted > 0.9) & (unlisted > 0)
    excess = 10 * np.log10(1 + unlisted / listed)[~keeps_its_scale & (np.abs(listed - 1) > 0.02)]
    if excess.max(initial=0) > 0.1:
        warn(
            f"{path}: the pattern is cut short at {show(theta[-1], 'rad')}, and its level is not a "
            f"gain. It is scaled as if it were whole, so gains may be up to {excess.max():.1f} dB "
            "high. Export the whole sphere."
        )
    return np.where(keeps_its_scale, 1.0, listed)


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
    return _table(lines, count, width).view(complex)[:, :2]


def _table(lines: list[tuple[int, str]], count: int, width: int) -> np.ndarray:
    rows = [_numbers(line) for _, line in lines[:count]]
    for (number, line), row in zip(lines, rows, strict=False):
        if row is None or len(row) != width:
            raise InputError(f"line {number}, {line.strip()!r:.60}, should have {width} numbers.")
    if len(rows) < count:
        raise InputError(f"the file ends {count - len(rows):,} lines too soon. Export it again.")
    return np.array(rows)


def _filled(lines: list[str]) -> list[tuple[int, str]]:
    return [(number, line) for number, line in enumerate(lines, start=1) if line.strip(" \t,;")]


def _cuts(texts: list[str]) -> tuple:
    """TICRA's polar or conical cuts, in which |field|² is the gain."""
    lines, at, cuts, titles = _filled(texts), 0, [], 0
    while at < len(lines):
        heading, at = _numbers(lines[at][1]), at + 1
        if not heading or len(heading) not in (6, 7) or not all(n % 1 == 0 for n in heading[4:]):
            if heading and (titles := titles + 1) > 1:
                raise InputError(f"line {lines[at - 1][0]} lies outside any cut. Check the counts.")
            continue
        # Older files leave out the number of components, which is then two.
        start, step, count, constant, components, kind, width = [*heading, 2][:7]
        if kind not in (1, 2) or components not in (1, 2, 3) or width not in (2, 3) or count < 4:
            raise InputError(
                f"line {lines[at - 1][0]}: only polar or conical cuts of four or more points are "
                "read, with θ and φ, circular or Ludwig components."
            )
        field = _fields(lines[at : (at := at + int(count))], int(count), 2 * int(width))
        swept = start + step * np.arange(count)
        if components == 1:
            field = to_ludwig(field, np.radians(constant if kind == 1 else swept))
        elif components == 2:
            field = field @ _FROM_CIRCULAR
        cuts.append((swept, constant, field, kind))
        titles = 0
    if not cuts:
        raise InputError("it holds no cut. Each starts with a line of six or seven numbers.")
    sweeps, constants, fields, kinds = zip(*cuts, strict=True)
    each = len(constants) // constants.count(constants[0])
    is_one_grid = len(set(kinds)) == 1 and all(np.array_equal(own, sweeps[0]) for own in sweeps)
    if constants != constants[:each] * (len(constants) // each) or not is_one_grid:
        raise InputError("the cuts differ in their angles. Export them on one grid.")
    field = np.reshape(fields, (-1, each, len(sweeps[0]), 2))
    if kinds[0] == 2:
        return None, np.array(constants[:each]), sweeps[0], field
    return None, sweeps[0], np.array(constants[:each]), field.swapaxes(1, 2)


def _hfss_grid(texts: list[str]) -> tuple:
    """rE in volts, for 1 W."""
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
    return np.array(frequencies), theta, phi, to_ludwig(field, np.radians(phi)) / VOLTS_AT_UNIT_GAIN


def _cst_source(texts: list[str]) -> tuple:
    """rE in volts, for the radiated power that its heading states."""
    lines = [line for line in _filled(texts) if not line[1].lstrip(' \t"').startswith("//")]
    rows = [_numbers(line) for _, line in lines]
    # The heading's lines have one number or three, and each block starts with its two counts.
    starts = [at for at, row in enumerate(rows) if row and len(row) == 2]
    if not starts:
        raise InputError("it has no line with the counts of φ and θ. Export a far-field source.")
    singles = [row[0] for row in rows[: starts[0]] if row and len(row) == 1]
    if len(singles) != 2 + 4 * len(starts) or singles[1] != len(starts):
        raise InputError(
            "its heading must give a version, the number of frequencies, and for each of them three "
            "powers and the frequency. Export it as a far-field source of version 3."
        )
    power, frequency = np.reshape(singles[2:], (-1, 4)).T[[0, 3]]
    blocks = []
    for start, stop in zip(starts, [*starts[1:], len(lines)], strict=True):
        count = int(np.prod(rows[start]))  # type: ignore[arg-type]
        if stop - start - 1 > count:
            raise InputError(
                f"line {lines[start][0]} promises {count:,} directions, and more follow."
            )
        block = _table(lines[start + 1 : stop], count, 6)
        blocks.append(block[np.lexsort(block[:, :2].T)])
    phi, theta = (np.unique(angles) for angles in blocks[0][:, :2].T)
    grid = np.stack(np.meshgrid(phi, theta), axis=-1).reshape(-1, 2)
    if not all(np.array_equal(block[:, :2], grid) for block in blocks):
        raise InputError("its directions do not fill one grid of φ and θ. Export it again.")
    field = np.array(blocks).view(complex)[..., 1:].reshape(-1, len(theta), len(phi), 2)
    volts = VOLTS_AT_UNIT_GAIN * np.sqrt(np.where(power > 0, power, 1.0))[:, None, None, None]
    return frequency, theta, phi, to_ludwig(field, np.radians(phi)) / volts


def to_ludwig(field: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """From the θ and φ components. With -φ, back again."""
    along, across, cosine, sine = field[..., 0], field[..., 1], np.cos(phi), np.sin(phi)
    return np.stack([along * cosine - across * sine, along * sine + across * cosine], axis=-1)


def _from_the_axis(theta: np.ndarray, phi: np.ndarray, field: np.ndarray) -> tuple:
    """θ from 0 to at most π, φ and the field. A cut through a pole becomes two halves."""
    from scipy.interpolate import CubicSpline

    theta = np.where(theta > np.pi + 1e-9, theta - 2 * np.pi, theta).round(9)
    theta, first = np.unique(theta, return_index=True)
    field = field[:, first]
    if len(theta) < 4:
        raise InputError("it has fewer than four values of θ. Export it more finely.")
    step = np.diff(theta).max()
    if theta[0] > step or theta[-1] <= 0:
        raise InputError("θ must start at zero, or run through it. Export the beam's axis too.")
    if theta[0] >= 0:
        return theta, phi, field
    reach = min(theta[-1], -theta[0])
    if np.ptp(theta) + 1.5 * step > 2 * np.pi:
        reach, turn = np.pi, theta < theta[0] + 2 * np.pi - 1e-6
        theta = np.concatenate([theta[turn] + shift for shift in (-2 * np.pi, 0, 2 * np.pi)])
        field = np.tile(field[:, turn], (1, 3, 1, 1))
    half = np.linspace(0, reach, max(4, round(reach / step) + 1))
    along = CubicSpline(theta, field, axis=1)
    return half, np.append(phi, phi + np.pi), np.concatenate([along(half), along(-half)], axis=2)


def _all_around(phi: np.ndarray, field: np.ndarray) -> tuple:
    """φ and the field, with cuts that stop short of a turn completed by the feed's two mirrors."""
    for mirror in (0, np.pi, None):
        phi, first = np.unique((phi + 1e-7).round(7) % (2 * np.pi), return_index=True)
        distinct = np.diff(phi, prepend=-1) > 1e-5
        phi, field = phi[distinct], field[:, :, first[distinct]]
        if np.diff(phi, append=phi[0] + 2 * np.pi).max() < np.pi / 2 + 1e-5:
            return phi, field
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
