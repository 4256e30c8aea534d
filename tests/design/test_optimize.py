import json
import signal

import numpy as np
import pytest
from support import C0, ETA0, EXAMPLES, dipole, layer, s_of

import jaxmeta as jm
from jaxmeta import goals
from jaxmeta.numerics.threads import interrupt_held
from jaxmeta.units import GHz, mm

BAND = np.linspace(5, 15, 21) * GHz
COATED = jm.Design(jm.Stack([layer(1 * mm, 1.5, name="coat"), jm.HalfSpace(eps_r=9.0)]), BAND)
FREE = {"coat.thickness": (1 * mm, 8 * mm), "coat.eps_r": (1.2, 8)}
QUARTER_WAVE = C0 / (40 * GHz) / np.sqrt(3)


def test_any_loss_finds_the_quarter_wave_coating():
    found = jm.optimize(
        COATED, FREE, loss=lambda stack: abs(jm.solve(stack, 10 * GHz).reflection("te"))
    )
    assert list(found.values.values()) == pytest.approx([QUARTER_WAVE, 3], rel=2e-3)


def test_laminates_under_tolerances_and_an_unmet_goal():
    stock = [
        jm.Laminate(name=f"eps {e}", eps_r=e, thicknesses=np.array([3, 4.3, 6]) * mm)
        for e in (2.2, 3, 6)
    ]
    mask = goals.Mask(quantity="reflection", band=(9 * GHz, 11 * GHz), below=-60)
    found = jm.optimize(
        COATED, {"coat": stock}, [mask], tolerances={"coat.eps_r": jm.Tolerance(within=0.2)}
    )
    assert found.laminates == {"coat": "eps 3"} and found.values["coat.thickness"] == 4.3 * mm
    corners = [layer(4.3 * mm, np.array([[2.8], [3.2]])), jm.HalfSpace(eps_r=9.0)]
    worst = 20 * np.log10(abs(s_of(corners, np.array(mask.band))[..., 0, 0]).max())
    assert not found.met and found.margins[0].margin == pytest.approx(-60 - worst)


def test_the_thinnest_stack_that_meets_a_target():
    target = goals.Target(quantity="reflection", frequency=[10 * GHz], values=[-20], tolerance=1)
    found = jm.optimize(
        COATED,
        {"coat.thickness": (1 * mm, 20 * mm)} | {"coat.eps_r": (2.999, 3.001)},
        [target, goals.LeastThickness()],
    )
    thickness = np.linspace(1, 4.3, 2000) * mm
    level = 20 * np.log10(
        abs(s_of([layer(thickness, 3.0), jm.HalfSpace(eps_r=9.0)], 10 * GHz)[:, 0, 0])
    )
    assert found.met and found.values["coat.thickness"] == pytest.approx(
        thickness[np.argmax(level < -19)], rel=5e-3
    )


def test_the_widest_salisbury_screen_beats_the_matched_one():
    def screen(ohms):
        film = layer(1e-6, 1.0, conductivity=1e6 / ohms, name="film")
        return jm.Stack([film, layer(7.5 * mm, 1.0), jm.Ground()])

    def ratio(stack):
        frequency = np.linspace(2, 18, 1601) * GHz
        inside = frequency[jm.power_balance(stack, frequency).absorbed[:, 0] > 0.9]
        return inside[-1] / inside[0]

    design = jm.Design(screen(ETA0), np.linspace(2, 18, 17) * GHz)
    found = jm.optimize(
        design,
        {"film.conductivity": (1e3, 1e4)},
        [goals.WidestBand(quantity="absorption", above=0.9)],
    )
    assert (
        ratio(found.design.stack)
        >= 0.995 * max(ratio(screen(ohms)) for ohms in range(220, 400, 10))
        > ratio(screen(ETA0))
    )


@pytest.mark.slow
def test_the_command_retunes_a_resonance(run, tmp_path):
    flags = [
        "--vary",
        "core.eps_r=3:9",
        "--resonance",
        "6.56 GHz",
        "--plot",
        tmp_path / "r.png",
        "--json",
    ]
    code, out, _ = run(
        "optimize", EXAMPLES / "bond_layer.toml", *flags, "--out", tmp_path / "best.toml"
    )
    best = jm.load(tmp_path / "best.toml")
    assert code == 0 and json.loads(out)["met"]
    assert best.stack.layers[0].eps_r == best.stack.layers[2].eps_r
    assert jm.resonance(best.stack, best.frequency).frequency == pytest.approx(6.56 * GHz, rel=1e-3)


def test_the_command_exits_1_when_a_goal_is_missed(run, tmp_path):
    (tmp_path / "slab.toml").write_text(
        'stack = [{type = "layer", thickness = "1 mm", eps_r = 9}]\n'
        'goal = [{type = "mask", quantity = "reflection", band = ["9 GHz", "11 GHz"], below = "-40 dB"}]\n'
        'frequency = {start = "5 GHz", stop = "15 GHz", points = 11}'
    )
    code, out, err = run(
        "optimize",
        tmp_path / "slab.toml",
        "--vary",
        "layer1.thickness=1mm:2mm",
        "--plot",
        tmp_path / "r.png",
    )
    assert code == 1 and "NOT MET" in out and "not met" in err


@pytest.mark.slow
def test_dimensions_and_layers_vary_together_at_an_angle():
    band, theta = np.linspace(8, 16, 21) * GHz, 0.4
    design = jm.Design(jm.Stack([dipole(length=7 * mm), layer(0.3 * mm, 3.0)]), band, theta)
    variables = {"sheet.length": (6 * mm, 9.5 * mm), "sheet.width": (0.2 * mm, 1.5 * mm)}
    goal = jm.goals.Resonance(frequency=13 * GHz, q=4.2)
    result = jm.optimize(design, variables | {"layer1.eps_r": (2, 5)}, [goal], starts=2, steps=60)
    found = jm.resonance(result.design.stack, band, theta=theta)
    assert result.met and found.frequency == pytest.approx(13 * GHz, rel=1e-3)
    assert found.q == pytest.approx(4.2, rel=0.02)


def test_an_interrupt_keeps_the_best_so_far():
    def interrupt(title, done, total):
        if done == 4:
            raise KeyboardInterrupt

    mask = goals.Mask(quantity="reflection", band=(9 * GHz, 11 * GHz), below=-60)
    with pytest.warns(jm.AccuracyWarning, match="best design so far"):
        found = jm.optimize(COATED, FREE, [mask], progress=interrupt)
    assert found.values["coat.thickness"] == pytest.approx(QUARTER_WAVE, rel=0.1)


def test_ctrl_c_waits_for_compiled_code_to_return():
    reached = []
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    with pytest.raises(KeyboardInterrupt), interrupt_held():
        signal.raise_signal(signal.SIGINT)
        reached.append(True)
    assert reached and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_margin_within_the_estimated_error_is_called_uncertain():
    stack = jm.Stack([dipole(), layer(1 * mm, 3.0, name="board")])
    design, free = jm.Design(stack, BAND), {"board.eps_r": (3.0, 3.000001)}
    level = 20 * np.log10(abs(s_of(stack, np.linspace(10, 10.1, 11) * GHz)[:, 2, 0]).max())

    def with_room(decibels):
        limit = {"band": (10 * GHz, 10.1 * GHz), "below": level + decibels, "polarization": "te"}
        mask = goals.Mask(quantity="transmission", **limit)
        return jm.optimize(design, free, [mask], starts=1, steps=2)

    with pytest.warns(jm.AccuracyWarning, match="uncertain"):
        tight = with_room(0.001)
    assert tight.met and tight.uncertain and tight.margins[0].verdict == "uncertain"
    assert with_room(1.0).margins[0].verdict == "met"
