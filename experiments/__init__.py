"""Every result of the paper, redrawn through the public interface: `python -m experiments`."""

import importlib

NAMES = [
    "modal_elements",
    "modal_against_full_wave",
    "mode_permittivities",
    "four_terms_against_one",
    "higher_order_circuit",
    "bond_film",
    "solder_mask",
    "ltms_map",
    "two_resonances",
    "convergence",
]


def run(name, folder):
    """Draws into the folder, and returns the experiment's rows of the table."""
    figures, rows = importlib.import_module(f"experiments.{name}").run()
    for title, figure in figures.items():
        figure.savefig(folder / f"{title}.png")
    return rows
