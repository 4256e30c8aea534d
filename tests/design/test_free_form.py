import json

import numpy as np
import pytest
import shapely
from support import EXAMPLES, assert_close, edited, layer, s_of

import jaxmeta as jm
from jaxmeta.design.optimizing.drawing import tabu
from jaxmeta.design.optimizing.drawing.grid import PixelGrid
from jaxmeta.design.optimizing.drawing.model import Incidence, PixelModel
from jaxmeta.goals import Mask, Resonance, WidestBand
from jaxmeta.structure.layout import panel_metal
from jaxmeta.units import GHz, mm

DUAL_STOP = EXAMPLES / "free_form" / "dual_stop.toml"
BOARD, BAND = layer(0.5 * mm, 3.0, name="board"), np.linspace(4, 16, 61) * GHz
STOP = Mask(quantity="transmission", band=(9.9 * GHz, 10.1 * GHz), below=-15, polarization="both")
PASS = Mask(quantity="transmission", band=(4 * GHz, 4.5 * GHz), above=-2, polarization="both")


def free(symmetry="square", pixels=14, period=10 * mm, **options):
    return jm.Sheet(jm.shapes.free_form(pixels=pixels, symmetry=symmetry), period=period, **options)


def drawn(items, goals, *variables, starts=2, steps=40, **options):
    design = jm.Design(jm.Stack(items), BAND)
    return jm.optimize(design, *variables, goals=goals, starts=starts, steps=steps, **options)


def assert_etchable(sheet, least):
    """Opening and closing by just under the least feature change nothing, and pieces never touch."""
    metal, inner = panel_metal(sheet, (3, 3)), shapely.box(*[-6 * mm] * 2, *[6 * mm] * 2)
    for step in (0.499 * least, -0.499 * least):
        again = metal.buffer(step, join_style="mitre").buffer(-step, join_style="mitre")
        assert ((again ^ metal) & inner).area < 1e-3 * least**2
    for side in (metal, metal.envelope - metal):
        pieces = [piece for piece in shapely.get_parts(side) if piece.intersects(inner)]
        assert min(piece.area for piece in pieces) > 3.99 * least**2


@pytest.mark.parametrize(
    ("symmetries", "theta", "phi"),
    [
        (["square"], 0, 0.3),
        (["mirror"], 0.6, 0),
        (["rotation"], 0, 0),
        (["none", "square"], 0.5, 1),
    ],
)
def test_every_flip_is_what_a_plain_solve_gives(symmetries, theta, phi, monkeypatch):
    stack = jm.Stack([item for name in symmetries for item in (free(name), BOARD)])
    grid, random = PixelGrid(7, symmetries), np.random.default_rng(0)
    incidence = Incidence(np.array([6e9, 13e9]), np.full(2, theta), np.full(2, phi))
    model, bits = PixelModel(stack, incidence, grid), random.random(grid.count) < 0.6
    start, flips = bits.copy(), random.integers(grid.count, size=30)
    for bit in flips:
        bits[bit] ^= True

    def after_walk(model):
        model.start(start)
        for bit in flips:
            model.flip(bit)
        return model.after_flips()

    flipped = bits ^ np.eye(grid.count, dtype=bool)
    expected = [model.s(own) for own in flipped]
    assert_close(after_walk(model), expected, 1e-9)
    assert_close(grid.corners_after_flips(bits), [grid.corners(own) for own in flipped], 0)
    if theta:
        monkeypatch.setenv("JAXMETA_DEVICE_PATH", "1")
        on_device = PixelModel(stack, incidence, grid)
        assert_close(after_walk(on_device), expected, 1e-9)
        assert_close(on_device.s(flipped[0]), expected[0], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_pixel_model_follows_the_solver_on_random_stacks(seed):
    random, period = np.random.default_rng(seed), np.array([8, 10]) * mm
    metal = np.zeros((2, 20, 20), bool)
    for own in metal:
        (x, y), (w, h) = random.integers(1, 6, 2), random.integers(9, 14, 2)
        own[x : x + w, y : y + 4] = own[x : x + 4, y : y + h] = True
    options = {"period": period, "lattice_rotation": 0.3, "sheet_resistance": 10 * seed}
    other = [layer(9 * mm, 1.0), jm.Sheet(jm.shapes.strips(width=1 * mm), **options)][: 2 * seed]

    def stack(first, second):
        sheets = (jm.Sheet(shape, **options) for shape in (first, second))
        return jm.Stack([next(sheets), layer(1 * mm, 3.0), next(sheets), *other])

    frequency, (theta, phi) = np.array([3, 5, 7]) * GHz, random.uniform(0, 1, 2)
    grid, incidence = (
        PixelGrid(20, ["none"] * 2),
        Incidence(frequency, np.full(3, theta), np.full(3, phi)),
    )
    model = PixelModel(stack(*[jm.shapes.free_form()] * 2), incidence, grid)
    etched = stack(*(jm.shapes.pixels(own.T[::-1], size=period / 20) for own in metal))
    expected = s_of(etched, frequency, theta=theta, phi=phi)[..., :2]
    assert_close(model.s(grid.bits(metal)), expected, 0.03)


@pytest.mark.slow
def test_from_a_mask_to_an_ordinary_design_file(run, tmp_path):
    out, plot = tmp_path / "best.toml", tmp_path / "best.png"
    code, printed, _ = run("optimize", DUAL_STOP, "--out", out, "--plot", plot, "--json")
    assert code == 0 and json.loads(printed)["error_estimate"] > 0 and plot.stat().st_size
    assert out.read_text().startswith("# Draw") and "free_form" not in out.read_text()
    stack = jm.load(out).stack
    frequency = np.linspace([6.9, 9.9, 13.9], [7.1, 10.1, 14.1], 21) * GHz
    low, middle, high = 20 * np.log10(abs(s_of(stack, frequency)[..., [2, 3], [0, 1]])).swapaxes(
        0, 1
    )
    assert low.max() < -15 and middle.min() > -1 and high.max() < -15
    assert_etchable(stack.sheets[0], 0.25 * mm)


def test_the_same_seed_gives_the_same_design():
    first, again = (drawn([free(), BOARD], [STOP, PASS], seed=3) for _ in range(2))
    assert first.met and first.drawn.keys == again.drawn.keys


def test_an_etch_tolerance_holds_for_the_thinner_and_the_fatter_pattern():
    spread = {"sheet.etch": jm.Tolerance(within=0.04 * mm)}
    result = drawn([free(), BOARD], [STOP, PASS], tolerances=spread)
    assert result.met
    for etch in (-0.04 * mm, 0.04 * mm):
        stack = jm.with_values(result.design.stack, {"sheet.etch": etch})
        assert abs(s_of(stack, np.linspace(*STOP.band, 9))[:, 2, 0]).max() < 10 ** (-15 / 20)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:It is uncertain")
def test_two_sheets_and_a_spacer_that_varies():
    deep = Mask(quantity="transmission", band=(9 * GHz, 11 * GHz), below=-30)
    items = [free(pixels=12), layer(3 * mm, 2.0, name="spacer"), free("mirror", 12)]
    result = drawn(items, [deep, PASS], {"spacer.thickness": (1 * mm, 8 * mm)}, starts=4)
    assert (
        result.met and result.design.stack.layers[0].thickness == result.values["spacer.thickness"]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "goal",
    [Resonance(frequency=9 * GHz, tolerance=0.002), WidestBand(quantity="transmission", below=-10)],
)
@pytest.mark.filterwarnings("ignore:It is uncertain")
def test_other_kinds_of_goal(goal):
    assert drawn([free(pixels=28), BOARD], [goal], steps=80).met


def test_an_interruption_keeps_the_best_so_far(monkeypatch):
    search, walks = tabu.search, iter(range(99))

    def interrupted(*arguments):
        if next(walks) == 4:
            raise KeyboardInterrupt
        return search(*arguments)

    monkeypatch.setattr(tabu, "search", interrupted)
    with pytest.warns(jm.AccuracyWarning, match="best design so far"):
        result = drawn([free(), BOARD], [STOP], starts=8)
    assert result.design.stack.sheets[0].shape.area > 0 and len(result.margins) == 1


def test_a_mask_that_cannot_be_met_gives_the_best_design_and_exits_1(run, tmp_path):
    changes = '"9.9 GHz", "10.1 GHz"', '"6.9 GHz", "7.1 GHz"', "= 40", "= 8", "0.25 mm", "1.25 mm"
    design, out = edited(DUAL_STOP, tmp_path, *changes), tmp_path / "best.toml"
    code, printed, _ = run("optimize", design, "--out", out, "--starts", 1, "--steps", 10)
    assert code == 1 and "NOT MET" in printed and jm.load(out).stack.sheets[0].shape.area > 0


@pytest.mark.parametrize(
    ("command", "changes", "words"),
    [
        ("simulate", (), "has not been drawn yet"),
        ("optimize", ("0.25 mm", "0.05 mm"), "finer than a pixel"),
        ("optimize", ("= 40", "= 400"), "64"),
        ("optimize", ('"10 mm"', '["10 mm", "9 mm"]'), "equal periods"),
    ],
)
def test_clear_messages(run, tmp_path, command, changes, words):
    code, _, errors = run(command, edited(DUAL_STOP, tmp_path, *changes))
    assert code == 2 and words in errors
