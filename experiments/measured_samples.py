"""Published measurements by frequency, beside their authors' own results.

Run `python -m experiments.measured_samples FOLDER PICTURE`. The manual says whose files these are.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxmeta as jm
from jaxmeta.files.samples import read_material
from jaxmeta.units import GHz, mm

ELECTRIC, MAGNETIC = ["eps_r", "tan_delta"], ["mu_r", "tan_delta_m"]
QUASI_OPTICAL = {
    "ptfe": "PTFE",
    "asphalt": "Asphalt_58421AC8DS_19052022_1",
    "radome": "Radome_Material_No5_19052022_1",
}
SERPENTINE = np.array([1.2, 4.3, 8.0]) * GHz, {"eps_r": np.array([3.19, 3.15, 3.13])}  # Off a plot.


def authors(path):
    table = read_material(path, GHz if path.suffix == ".txt" else None)
    return table.pop("frequency"), table


def samples(folder):
    yield "serpentine", folder / "coax_boivin/serpentine_dry.txt", SERPENTINE, {}
    theirs = authors(folder / "coax_shi/22-2.prn")
    yield "absorber", folder / "coax_shi/22-2.s2p", theirs, {"reference_offset": (0, 4.95 * mm)}
    for name, stem in QUASI_OPTICAL.items():
        theirs = authors(folder / f"freespace_kit/{stem}_eps.txt")
        yield name, folder / f"freespace_kit/{stem}.s2p", theirs, {"entries": "S21"}


def main(folder, picture):
    figure = Figure((13, 7.5), layout="constrained")
    panels = iter(figure.subplots(3, 4).ravel())
    for name, path, (frequency, theirs), options in samples(folder):
        numbers = ELECTRIC + MAGNETIC * (name == "absorber")
        unknowns = [f"sample.{number}" for number in numbers]
        design, data = jm.load(folder / f"{name}.toml"), jm.read_sparameters(path)
        with warnings.catch_warnings(action="ignore"):
            ours = jm.extract(design, data, unknowns, by_frequency=True, **options).by_frequency
        for number, unknown in zip(numbers, unknowns, strict=True):
            axes, value, sigma = next(panels), ours.values[unknown], ours.sigmas[unknown]
            axes.plot(ours.frequency / GHz, value, lw=1, label="jaxmeta")
            axes.set_ylim(np.percentile(value, [1, 99]) + 4 * np.median(sigma) * np.array([-1, 1]))
            axes.fill_between(ours.frequency / GHz, value - sigma, value + sigma, alpha=0.2, lw=0)
            axes.set(title=f"{name}: {number}", xlabel="GHz")
            if number in theirs:
                style = "ko" if len(frequency) < 5 else "k--"
                axes.plot(frequency / GHz, theirs[number], style, lw=1, label="authors")
                gap = np.abs(np.interp(frequency, ours.frequency, value) - theirs[number])
                print(f"{name} {number}: median gap {np.median(gap):.2g}, largest {gap.max():.2g}")
    figure.axes[0].legend()
    figure.savefig(picture, dpi=80)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
