"""Stacks and paths that many tests use."""

from pathlib import Path

import numpy as np
import pytest

import jaxmeta as jm
from jaxmeta.units import mm, um

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
DATA = ROOT / "tests" / "data"
SHARED = ROOT.parent / "shared" / "reference"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="needs other people's data files")

C0 = 299_792_458.0
ETA0 = 376.730313412


def dipole(period=10 * mm, length=9 * mm, **options):
    return jm.Sheet(jm.shapes.dipole(length=length, width=0.25 * mm), period=period, **options)


def truncated(period=10 * mm):
    return dipole(period, current="single", harmonics=50)


def layer(thickness, eps_r, tan_delta=0.0, **options):
    return jm.Layer(thickness=thickness, eps_r=eps_r, tan_delta=tan_delta, **options)


def bonded(sheet, bond=76 * um, eps_r=2.9):
    core = layer(3 * mm, 6.0, name="core")
    return jm.Stack([core, sheet, layer(bond, eps_r, name="bond"), core])


def random_layers(random, count, lossy=False, shape=()):
    return [
        layer(
            10 ** random.uniform(-5, -2.4, shape),
            random.uniform(1, 7, shape),
            lossy * 10 ** random.uniform(-3, -0.5, shape),
        )
        for _ in range(count)
    ]


def s_of(items, frequency, **incidence):
    stack = items if isinstance(items, jm.Stack) else jm.Stack(items)
    return np.asarray(jm.solve(stack, frequency, **incidence).s)


def with_slow(cases, *slow):
    """The parameters of a test, with the named ones marked as slow."""
    return [pytest.param(case, marks=[pytest.mark.slow] * (case in slow)) for case in cases]


def assert_close(first, second, tolerance):
    difference = np.abs(np.asarray(first) - np.asarray(second)).max()
    assert difference <= tolerance, f"they differ by {difference:.3g}"


def edited(source, folder, *pairs):
    """A copy of a text file with some of its text replaced."""
    text = Path(source).read_text()
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    path = folder / Path(source).name
    path.write_text(text, encoding="utf-8")
    return path
