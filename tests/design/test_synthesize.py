import json
import zipfile

import numpy as np
import pytest
import shapely
from support import C0, ETA0, EXAMPLES, assert_close, layer, s_of

import jaxmeta as jm
from jaxmeta.design.synthesis import circuits, elements, tabulation
from jaxmeta.design.synthesis.bounds import rozanov_bound
from jaxmeta.design.synthesis.families import FAMILIES, KINDS
from jaxmeta.units import GHz, mil, mm

pytestmark = pytest.mark.filterwarnings("ignore:It is uncertain")
BOARD = 'laminates = ["RO4003C"]\n'
FOAM = 'laminates = [{name = "foam", eps_r = 1.05, thickness = ["0.5 mm", "12 mm"]}]\n'
ABSORBER = FOAM + 'ground = true\nsheet_resistance = ["10 ohm", "400 ohm"]\n'


def mask(low, high, quantity="transmission", **keys):
    limits = "".join(f"{key} = {value!r}\n" for key, value in keys.items())
    return f'[[goal]]\ntype = "mask"\nquantity = "{quantity}"\nband = ["{low} GHz", "{high} GHz"]\n{limits}'


def specification(folder, build, *goals):
    path = folder / "spec.toml"
    band = '[frequency]\nstart = "2 GHz"\nstop = "24 GHz"\npoints = 45\n'
    path.write_text(f"# Mine.\n{band}[build]\n{build}{''.join(goals)}", encoding="utf-8")
    return path


def decibels(stack, low, high, entry=(2, 0)):
    return 20 * np.log10(abs(s_of(stack, np.linspace(low, high, 57) * GHz)[:, *entry]))


def test_two_stop_bands_on_one_sheet_from_the_command_to_a_board(run, tmp_path):
    stops = mask(7.8, 8.2, below="-15 dB"), mask(17.5, 18.5, below="-15 dB")
    build = BOARD + 'max_sheets = 1\nmax_thickness = "0.6 mm"\nmin_feature = "0.2 mm"\n'
    spec = specification(tmp_path, build, *stops, mask(11.5, 12, above="-1.5 dB"))
    out = tmp_path / "best.toml"
    code, printed, errors = run("synthesize", spec, "--out", out, "--plot", tmp_path / "p.png")
    assert code == 0 and "Runners-up" in printed and "best margin" in errors
    best = jm.load(out)
    assert out.read_text(encoding="utf-8").startswith("# Mine.") and len(best.goals) == 3
    assert max(decibels(best.stack, 7.8, 8.2).max(), decibels(best.stack, 17.5, 18.5).max()) < -15
    assert decibels(best.stack, 11.5, 12).min() > -1.5

    (sheet,), layers = best.stack.sheets, best.stack.layers
    assert sum(ply.thickness for ply in layers) <= 0.6 * mm
    assert {round(ply.thickness / mil, 6) for ply in layers} <= {8, 12, 16, 20}
    half, outline = sheet.lattice.first / 2, sheet.shape.geometry
    around = shapely.box(-half, -half, half, half).buffer(0.1 * mm, join_style="mitre") - outline
    for area in (outline, around):
        opened = area.buffer(-0.0999 * mm, join_style="mitre").buffer(
            0.0999 * mm, join_style="mitre"
        )
        assert opened.area == pytest.approx(area.area, rel=1e-6)
    assert run("export", out, "--out", tmp_path / "board.zip")[0] == 0
    assert zipfile.ZipFile(tmp_path / "board.zip").namelist()


def test_an_absorber_is_repeatable_and_no_thinner_than_rozanov_allows(tmp_path):
    goal = mask(8, 14, "reflection", below="-12 dB")
    spec = specification(tmp_path, ABSORBER + "max_sheets = 2\n", goal)
    first, again = jm.synthesize(spec, seed=3), jm.synthesize(jm.load(spec), seed=3)
    assert first.met and first.values == again.values and len(first.design.stack.sheets) == 1
    assert decibels(first.design.stack, 8, 14, (0, 0)).max() < -12
    nepers = 12 / 20 * np.log(10)
    bound = nepers * (C0 / (8 * GHz) - C0 / (14 * GHz)) / (2 * np.pi**2)
    assert first.rozanov_bound == pytest.approx(bound) and bound < first.thickness


def test_bare_layers_are_enough_for_a_half_wave_wall(tmp_path):
    build = 'laminates = [{name = "glass", eps_r = 6, thickness = ["4 mm", "9 mm"]}]\n'
    best = jm.synthesize(
        specification(tmp_path, build, mask(9.9, 10.1, "reflection", below="-25 dB"))
    )
    assert best.met and not best.design.stack.sheets
    assert best.thickness == pytest.approx(C0 / (20 * GHz) / 6**0.5, rel=0.01)


def test_a_near_miss_is_written_and_names_the_goal_that_binds(run, tmp_path):
    goals = mask(3, 4, above="-1 dB"), mask(9, 11, below="-3 dB")
    spec = specification(tmp_path, BOARD + 'max_sheets = 0\nmax_thickness = "1 mm"\n', *goals)
    code, printed, errors = run("synthesize", spec, "--out", tmp_path / "near.toml", "--json")
    margin = json.loads(printed)["goals"][1]["margin"]
    assert (
        code == 1
        and "binds is transmission below -3 dB" in errors
        and f"{-margin:.3g} dB" in errors
    )
    assert margin == pytest.approx(
        -3 - decibels(jm.load(tmp_path / "near.toml").stack, 9, 11).max()
    )


def test_an_interrupt_keeps_the_best_so_far(tmp_path):
    def interrupt(title, done, total):
        if "full wave" in title:
            raise KeyboardInterrupt

    spec = specification(tmp_path, BOARD, mask(9.5, 10.5, below="-10 dB"))
    with pytest.warns(jm.AccuracyWarning, match="best design so far"):
        best = jm.synthesize(spec, progress=interrupt)
    assert decibels(best.design.stack, 9.5, 10.5).max() < -7


@pytest.mark.parametrize(
    ("build", "goals", "words"),
    [
        (BOARD, [mask(8, 10, above="-1 dB"), mask(9, 12, below="-9 dB")], "goals 1 and 2 cannot"),
        (BOARD, [mask(8, 9, above="-1 dB"), mask(8, 9, "reflection", above="-1 dB")], "159%"),
        (ABSORBER, [mask(8, 10, above="-1 dB")], "goal 1 .* ground plane"),
        (
            ABSORBER + 'max_thickness = "5 mm"\n',
            [mask(2, 18, "reflection", below="-10 dB")],
            "7.77 mm",
        ),
        (BOARD + 'max_thickness = "0.1 mm"\n', [mask(8, 9, below="-9 dB")], "max_thickness"),
        ("laminates = []\n", [mask(8, 9, below="-9 dB")], "nothing to build"),
        ('laminates = ["RO4003"]\n', [mask(8, 9, below="-9 dB")], "Did you mean 'RO4003C'"),
        (BOARD, [mask(8, 9, "axial_ratio", below="3 dB")], "goal 1 is not one"),
        (BOARD, [mask(8, 30, below="-9 dB")], "outside the design's frequency range"),
        (BOARD, [], "no goal"),
    ],
)
def test_what_cannot_be_done_is_refused_at_once(tmp_path, build, goals, words):
    with pytest.raises(jm.InputError, match=words):
        jm.synthesize(specification(tmp_path, build, *goals))


@pytest.mark.filterwarnings("ignore:.*DC conductivity")
def test_rozanovs_bound_is_what_a_salisbury_screen_reaches_at_an_angle(tmp_path):
    """A minimum-phase reflection has ∫ ln |Γ| dλ = -2π² d cos θ, for TE."""
    theta, depth = 0.6, 2 * mm
    wavelength = np.geomspace(1e-5, 10, 400_001)
    screen = [
        layer(1e-9, 1.0, conductivity=1e9 / (0.8 * ETA0 / np.cos(theta))),
        layer(depth, 1.0),
        jm.Ground(),
    ]
    nepers = -np.log(abs(s_of(screen, C0 / wavelength, theta=theta)[:, 0, 0]))
    assert np.trapezoid(nepers, wavelength) / (2 * np.pi**2) == pytest.approx(
        depth * np.cos(theta), rel=0.01
    )
    straight, slanted = (
        rozanov_bound(
            jm.load(
                specification(tmp_path, ABSORBER, mask(4, 8, "absorption", above=0.9, theta=angle))
            )
        )
        for angle in ("0 rad", "0.6 rad")
    )
    assert slanted == pytest.approx(straight / np.cos(theta))


def test_other_commands_send_a_specification_to_synthesize(run):
    spec = EXAMPLES / "specs" / "band_pass.toml"
    for command in ("simulate", "optimize", "permittivity", "tolerance"):
        code, _, errors = run(command, spec)
        assert code == 2 and "jaxmeta synthesize" in errors
    assert "has a stack already" in run("synthesize", EXAMPLES / "absorber.toml")[2]


@pytest.mark.parametrize("kind", range(len(KINDS)), ids=[kind.name for kind in KINDS])
def test_an_ideal_sheet_follows_the_solver(kind):
    family, aperture, is_resistive = KINDS[kind]
    features, wavenumber = family.features(np.full((1, 4), 0.6)), np.linspace(0.3, 2.2, 12)
    thickness, eps_r, resistance = np.array([0.03, 0.1]), np.array([3.0, 2.0]), 0.2 * is_resistive
    ideal = circuits.IdealStacks(
        thickness.reshape(1, 2, 1),
        eps_r.reshape(1, 2, 1) + 0j,
        np.array([[kind]]),
        features[None],
        np.array([[resistance]]),
        is_grounded=False,
    )
    s = circuits.response(ideal, wavenumber[None], np.full(12, 0.5)).s[0]
    metal = {"aperture": aperture, "sheet_resistance": resistance * ETA0, "accuracy": "draft"}
    front, back = map(layer, thickness, eps_r)
    sheet = jm.Sheet(family.outline(features[0]), period=1.0, **metal)
    full = s_of([front, sheet, back], wavenumber * C0 / (2 * np.pi), theta=0.5)[..., :2]
    assert np.median(abs(s - full).max(axis=(1, 2))) < 0.04


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.names[0])
def test_the_stored_elements_are_the_solvers(family):
    features = family.features(np.full((1, 4), 0.55))
    stored, solved = (
        elements.elements_of(family, features),
        tabulation.solved_elements(family, features[0]),
    )
    assert_close(np.log(stored.elastance[0, 0]), solved[0], 0.05)
    assert_close(np.log(stored.stray_wavenumber[0]), solved[6], 0.05)


def test_a_laminate_by_name_in_a_layer_and_among_a_variables_choices(tmp_path):
    assert jm.laminate("Rogers RT/Duroid 5880") is jm.laminate("duroid5880")
    (tmp_path / "d.toml").write_text(
        'frequency = {values = ["10 GHz"]}\n'
        'stack = [{type = "layer", name = "a", thickness = "1 mm", laminate = "ro4003c", tan_delta = 0}]\n'
        'variable = [{name = "a", laminates = ["FR4", {name = "RO3003", thicknesses = ["1 mm"]}]}]'
    )
    design = jm.load(tmp_path / "d.toml")
    assert (design.stack.layers[0].eps_r, design.stack.layers[0].tan_delta) == (3.55, 0)
    assert [(choice.eps_r, len(choice.thicknesses)) for choice in design.variables["a"]] == [
        (4.3, 7),
        (3, 1),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["absorber", "dichroic", "radome", "band_pass"])
def test_each_example_is_met(name):
    assert jm.synthesize(EXAMPLES / "specs" / f"{name}.toml").met
