"""The table of the paper's results, held to direct sums and to a separate full-wave solver."""

import pytest
from support import with_slow

import experiments

# For each quantity: its single-profile value and tolerance, then the same for full-wave.
EXPECTED = {
    "modal_elements": {
        "Static C (fF)": [(11.110, 0.005)],
        "Freestanding null (GHz)": [(17.010, 0.001), (15.9907, 0.003)],
    },
    # Between thick substrates the null would be that of free space over 2.
    "modal_against_full_wave": {"Null between 1 mm of eps_r 4 (GHz)": [(8.8, 0.3), (8.3, 0.3)]},
    "mode_permittivities": {"Worst error of partitioning modes (%)": [(20, 10)]},
    "four_terms_against_one": {
        **{f"b_{k}": [(b, 0.02)] for k, b in enumerate((0.121, 0.452, 0.316, 0.111), start=1)},
        "Four-term error, two-sided (%)": [(0.28, 0.02)],
        "Single-term error, two-sided (%)": [(8.4, 0.2)],
    },
    "higher_order_circuit": {
        f"P = {period} mm: {name}": [(value, share * value)]
        for name, share, values in (
            ("least mu_eff", 0.01, (0.940, 0.842, 0.739)),
            ("L_ho (nH)", 0.1, (5.16, 11.66, 16.01)),
            ("C_ho (fF)", 0.1, (11.86, 5.80, 4.38)),
        )
        for period, value in zip((10, 14, 16), values, strict=True)
    },
    "bond_film": {"Shift from the bond film (%)": [(7, 1), (6.04, 0.02)]},
    "solder_mask": {
        "Crossed dipole's null, bare (GHz)": [(25.3, 0.25), (25.3, 0.05)],
        "Crossed dipole's null, masked (GHz)": [(24.45, 0.25), (24.45, 0.05)],
    },
    "ltms_map": {"Highest Q ratio at eps_r 6, 6 mm": [(0.55, 0.1), (0.55, 0.1)]},
    "two_resonances": {
        f"Error in ε_r at resonance {n} of two loops (%)": [None, (0, 0.3)] for n in (1, 2)
    },
    "convergence": {"Freestanding null with the sum uncut (GHz)": [(17.439, 0.002)]},
}


@pytest.mark.parametrize(
    "name", with_slow(experiments.NAMES, "higher_order_circuit", "solder_mask", "two_resonances")
)
def test_the_table(name, tmp_path):
    rows = {row.quantity: (row.single, row.full) for row in experiments.run(name, tmp_path)}
    assert list(tmp_path.glob("*.png"))
    for quantity, expected in EXPECTED[name].items():
        for found, limits in zip(rows[quantity], expected, strict=False):
            assert found == (limits and pytest.approx(limits[0], abs=limits[1])), quantity
