"""Vias and bound modes. The cells of `data/vias` are with the other references."""

import json
import zipfile

import jax
import numpy as np
import pytest
from scipy import optimize, special
from support import C0, DATA, EXAMPLES, assert_close, layer, s_of, with_slow

import jaxmeta as jm
from jaxmeta.solver.description.describe import at_accuracy
from jaxmeta.solver.results.diagram import band_diagram
from jaxmeta.structure.parameters import find, parameters
from jaxmeta.units import GHz, mm

PATCH, BAND = jm.shapes.patch(length=4 * mm, width=3.6 * mm), np.array([7, 13]) * GHz


def sheet(*vias, shape=PATCH, **options):
    return jm.Sheet(shape, period=5 * mm, vias=vias, accuracy="draft", **options)


def via(x=0.0, y=0.0, diameter=0.3, **options):
    return jm.Via(at=(x * mm, y * mm), diameter=diameter * mm, **options)


HOLE = jm.shapes.patch(length=1 * mm, width=1 * mm).shifted(0.5 * mm)
CELLS = {
    "two layers": [sheet(via(0.6, -0.4)), layer(0.4 * mm, 4.0), layer(0.8 * mm, 2.0), jm.Ground()],
    "onto a screen": [sheet(via(-1.0, 0.3)), layer(1 * mm, 2.2), sheet(shape=HOLE, aperture=True)],
    "through a hole": [
        *(sheet(via(0.5, to="ground", capacitance=1e-12)), layer(0.6 * mm, 3.0)),
        *(sheet(shape=HOLE, aperture=True), layer(0.5 * mm, 2.0), jm.Ground()),
    ],
    "two on a disk": [
        sheet(via(0.7), via(-0.5, 0.6), shape=jm.shapes.disk(diameter=4.2 * mm)),
        layer(1 * mm, 3.0),
        jm.Ground(),
    ],
}


@pytest.mark.parametrize("name", CELLS)
def test_energy_and_reciprocity(name):
    s, opposite = (s_of(CELLS[name], BAND, theta=0.6, phi=0.4 + turn) for turn in (0, np.pi))
    assert_close(s.conj().mT @ s, np.eye(4), 1e-6)
    assert_close(s, opposite.mT, 1e-6)


def random_cell(random):
    """One to three vias on a patch or a disk, through one or two layers, to a ground or a second sheet."""
    size, count = random.uniform(3.6, 4.7), random.integers(1, 4)
    shapes = jm.shapes.patch(length=size * mm, width=3.6 * mm), jm.shapes.disk(diameter=size * mm)
    turns = (np.arange(count) + random.uniform(0, 0.4, count)) / count + random.random()
    places = random.uniform(0.6, 1.0, count) * np.exp(2j * np.pi * turns)
    vias = [via(own.real, own.imag, random.uniform(0.1, 0.4)) for own in places]
    layers = [
        layer(random.uniform(0.3, 1.2) * mm, random.uniform(1, 7))
        for _ in range(random.integers(1, 3))
    ]
    end = jm.Ground() if random.random() < 0.6 else sheet(shape=shapes[random.integers(2)])
    return [sheet(*vias, shape=shapes[random.integers(2)]), *layers, end]


@pytest.mark.parametrize("seed", with_slow(range(12), *range(1, 12)))
def test_energy_and_reciprocity_of_random_cells(seed):
    random = np.random.default_rng(seed)
    items, (theta, phi) = random_cell(random), random.uniform(0, [1.1, 2 * np.pi])
    s, opposite = (s_of(items, BAND, theta=theta, phi=phi + turn) for turn in (0, np.pi))
    assert_close(s.conj().mT @ s, np.eye(4), 1e-6)
    assert_close(s, opposite.mT, 1e-6)


def test_a_thin_centred_via_changes_nothing_at_normal_incidence():
    board = [layer(1 * mm, 2.2), jm.Ground()]
    assert_close(
        s_of([sheet(via(diameter=0.02)), *board], BAND), s_of([sheet(), *board], BAND), 0.005
    )


def test_the_planes_between_layers_and_a_screen_without_holes_change_nothing():
    post, incidence = sheet(via(0.6, -0.4)), {"theta": 0.6, "phi": 0.4}
    whole = s_of([post, layer(1.2 * mm, 3.0), jm.Ground()], BAND, **incidence)
    parts = [layer(0.3 * mm, 3.0), layer(0.4 * mm, 3.0001), layer(0.5 * mm, 3.0)]
    assert_close(s_of([post, *parts, jm.Ground()], BAND, **incidence), whole, 0.01)
    screen = sheet(
        shape=jm.shapes.patch(length=0.1 * mm, width=0.1 * mm).shifted(-2 * mm), aperture=True
    )
    assert_close(
        s_of([post, layer(1.2 * mm, 3.0), screen], BAND, **incidence)[:, :2, :2],
        whole[:, :2, :2],
        0.01,
    )


def test_a_part_at_the_foot_takes_power_and_lobes_keep_it():
    lossy = jm.Stack([sheet(via(1.0, resistance=50)), layer(1 * mm, 2.2), jm.Ground()])
    assert jm.power_balance(lossy, 13 * GHz, theta=0.6).absorbed[1] > 0.05
    balance = jm.power_balance(jm.Stack(CELLS["two layers"]), 40 * GHz, theta=0.9)
    assert balance.scattered[1] > 0.01
    assert_close(balance.absorbed[:2], 0, 1e-6)


@pytest.mark.slow
def test_slopes_by_a_vias_numbers():
    def phase(x):
        values = {"via1.x": x[0] * mm, "via1.diameter": x[1] * mm}
        return jm.solve(jm.with_values(jm.Stack(CELLS["two layers"]), values), 7 * GHz).s[1, 1].imag

    x, compiled = np.array([0.6, 0.3]), jax.jit(jax.value_and_grad(phase))
    plain = [(compiled(x + step)[0] - compiled(x - step)[0]) / 2e-3 for step in 1e-3 * np.eye(2)]
    assert_close(compiled(x)[1] / np.array(plain), 1, 0.01)
    assert np.isnan(compiled(x + [0.5, 0])[0])


@pytest.mark.parametrize(
    ("items", "words"),
    [
        ([sheet(via(2.2)), layer(1 * mm, 2), jm.Ground()], "misses the metal"),
        ([sheet(via(), via(0.2)), layer(1 * mm, 2), jm.Ground()], "overlap"),
        ([sheet(via()), layer(1 * mm, 2)], "nothing to land on"),
        ([sheet(via(diameter=2)), layer(1 * mm, 2), jm.Ground()], "too fat"),
    ],
)
def test_what_cannot_be_solved(items, words):
    with pytest.raises(jm.InputError, match=words):
        s_of(items, BAND)


def slab_modes(k, eps_r, height):
    """Each has the phase p across the slab, which lies in its own quarter of a turn."""
    most = k * height * (eps_r - 1) ** 0.5

    def mismatch(p, n):
        decay = np.sqrt((most**2 - p**2) / eps_r)
        return p - n * np.pi / 2 - np.arctan2(decay * (1 if n % 2 else eps_r), p)

    phases = [
        optimize.brentq(mismatch, 0, most, (n,), 1e-14) for n in range(int(most / np.pi * 2) + 1)
    ]
    return C0 / (2 * np.pi) * np.hypot(k, np.divide(phases, height)) / eps_r**0.5


@pytest.mark.slow
def test_a_grounded_slabs_modes_and_their_slopes():
    def modes(eps_r):
        return jm.bands(
            jm.Stack([layer(5 * mm, eps_r), jm.Ground()]), [600.0, 800.0], (1 * GHz, 60 * GHz)
        )

    assert_close(modes(6.0) / slab_modes(1000, 6.0, 5 * mm), 1, 1e-8)
    slopes = (slab_modes(1000, 6.0001, 5 * mm) - slab_modes(1000, 5.9999, 5 * mm)) / 2e-4
    assert_close(jax.jacfwd(modes)(6.0) / slopes, 1, 1e-5)


def test_a_speck_of_metal_leaves_the_slabs_modes_folded():
    speck = jm.Sheet(jm.shapes.patch(length=0.3 * mm, width=0.3 * mm), period=10 * mm)
    found = jm.bands(
        jm.Stack([speck, layer(4 * mm, 10.0), jm.Ground()]), [250.0, 60.0], (1e9, 12e9)
    )
    every = np.concatenate(
        [
            slab_modes(np.hypot(250 + 200 * np.pi * m, 60 + 200 * np.pi * n), 10.0, 4 * mm)
            for m in (-1, 0, 1)
            for n in (-1, 0, 1)
        ]
    )
    assert_close(found / np.sort(every[every < 12e9]), 1, 1e-3)


@pytest.mark.slow
def test_a_mushrooms_modes_against_another_solver():
    stack = jm.load(DATA / "vias" / "mushroom_oblique.toml").stack
    for row in json.loads((DATA / "vias" / "mushroom_oblique.bands.json").read_text()):
        found = jm.bands(stack, row["wavevector"], (2 * GHz, row["band_hz"][1]))
        assert_close(found / np.array(row["modes_hz"]), np.ones(1), 0.002)


@pytest.mark.slow
def test_two_vias_on_one_patch_leave_no_false_slow_mode():
    posts = jm.Sheet(PATCH, period=5 * mm, vias=[via(-0.9), via(0.9)])
    stack = jm.Stack([posts, layer(1 * mm, 3.0), jm.Ground()])
    assert np.isnan(jm.bands(stack, [600.0, 100.0], (0.2 * GHz, 8 * GHz))).all()


def test_a_grid_has_the_same_modes_as_metal_and_as_holes():
    metal = jm.Sheet(jm.shapes.cross(length=5 * mm, width=1 * mm), period=5 * mm)
    holes = jm.Sheet(jm.shapes.patch(length=4 * mm, width=4 * mm), period=5 * mm, aperture=True)
    first, second = (
        jm.bands(jm.Stack([own, layer(1 * mm, 3.0), jm.Ground()]), [400.0, 100.0], (0.2e9, 25e9))
        for own in (metal, holes)
    )
    assert_close(first / second, np.ones(2), 0.001)


def test_endless_strips_over_a_ground_carry_a_microstrips_wave():
    strips = jm.Sheet(jm.shapes.strips(width=2 * mm), period=10 * mm)
    found = jm.bands(jm.Stack([strips, layer(0.5 * mm, 4.0), jm.Ground()]), [0.0, 30.0], (1e8, 1e9))
    k = 2 * np.pi / (10 * mm) * np.arange(1e-9, 20_000)
    charges = special.jv(2 * np.arange(5)[:, None], k * 1 * mm)

    def capacitance(eps_r):
        """Static, with Chebyshev charges."""
        kernel = np.where(k > 1, 2, 1) / (k * (1 + eps_r / np.tanh(k * 0.5 * mm)))
        return np.linalg.inv(charges * kernel @ charges.T)[0, 0]

    index = (capacitance(4.0) / capacitance(1.0)) ** 0.5
    assert_close(found / (30 * C0 / (2 * np.pi * index)), np.ones(1), 0.002)


@pytest.mark.slow
def test_a_gaps_edges_move_as_fresh_diagrams_do():
    stack, band = (
        at_accuracy(jm.load(EXAMPLES / "mushroom.toml").stack, "draft"),
        (4 * GHz, 25 * GHz),
    )
    name = next(name for name in parameters(stack) if name.endswith(".length"))
    name, diagram = f"{name},{name.replace('length', 'width')}", band_diagram(stack, band, 5)

    def shortened(share):
        return jm.with_values(stack, {name: (1 - share) * find(stack, name).value})

    edges = np.array(diagram.gaps[0])
    (shifts,) = diagram.shifts(edges, [shortened(1e-5)])
    fresh = band_diagram(shortened(0.004), band, 5).gaps[0] - edges
    assert shifts / 1e-5 == pytest.approx(fresh / 0.004, rel=0.06)


@pytest.mark.slow
def test_a_gap_is_placed():
    design, goal = jm.load(EXAMPLES / "mushroom.toml"), jm.goals.BandGap(band=(8 * GHz, 9 * GHz))
    best = jm.optimize(design, {"board.thickness": (1 * mm, 4 * mm)}, [goal])
    wavevectors = np.random.default_rng(0).uniform(0, np.pi / (3.5 * mm), (30, 2))
    assert best.met and np.isnan(jm.bands(best.design.stack, wavevectors, goal.band)).all()


@pytest.mark.filterwarnings("ignore")
def test_a_board_is_read_back(run, tmp_path):
    import gerbonara
    import klayout.db

    design = DATA / "vias" / "via_off_centre.toml"
    assert run("export", design, "--out", tmp_path / "b.zip", "--repeat", "3x2")[0] == 0
    zipfile.ZipFile(tmp_path / "b.zip").extractall(folder := tmp_path / "b")
    job = json.loads((folder / "via_off_centre-job.gbrjob").read_text())
    top, ground, _, _, edge, drill = (folder / own["Path"] for own in job["FilesAttributes"])
    holes = {
        (round(h.x, 3), round(h.y, 3), h.aperture.diameter)
        for h in gerbonara.ExcellonFile.open(drill).objects
    }
    # From the front, x runs the other way.
    assert holes == {
        (round(x - 1.2, 3), round(y + 0.8, 3), 0.3) for x in (-6, 0, 6) for y in (-3, 3)
    }
    for path, half in ((top, (8.6, 5.6)), (ground, (9, 6)), (edge, (9.025, 6.025))):
        assert_close(gerbonara.GerberFile.open(path).bounding_box()[1], half, 1e-5)
    assert (
        job["MaterialStackup"][1]["Thickness"] == 1.524 and job["GeneralSpecs"]["LayerNumber"] == 2
    )
    run("export", design, "--out", tmp_path / "b.gds", "--repeat", "3x2")
    (drawn := klayout.db.Layout()).read(str(tmp_path / "b.gds"))
    assert [own.size() for own in drawn.top_cell().each_inst()] == [6]
