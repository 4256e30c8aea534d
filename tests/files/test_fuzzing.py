"""Damaged files end in a result or an InputError. Set JAXMETA_FUZZ for more than 150 of each."""

import os
import random
import re
import warnings

import numpy as np
import pytest

import jaxmeta as jm

CORNERS = "".join(f"10\n{x}\n20\n{y}\n42\n0.2\n" for x, y in ((0, 0), (2, 0), (2, 2), (0, 2)))
SAMPLES = {
    "a.s2p": "! Port[1] = Zmax(1)\n! Port[2] = Zmin(1)\n# GHz S MA R 50\n"
    "1 .1 10 .9 20 .9 20 .1 10\n! Port Impedance 377 0 377 0\n2 .2 10 .8 20 .8 20 .2 10\n"
    "! Port Impedance 377 0 377 0\n",
    "a.ts": "[Version] 2.0\n# GHz Z RI R 50\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n"
    "[Number of Frequencies] 1\n[Reference] 50 75\n[Matrix Format] Lower\n[Network Data]\n"
    "1 10 0 2 0 30 0\n[End]\n",
    "a.csv": '"arm [mm]","Freq [GHz]","dB(S(2,1)) []","ang_deg(S(2,1)) [deg]"\n'
    "8,1,-1,10\n8,2,-2,20\n9,1,-3,30\n9,2,-4,40\n",
    "a.txt": '#Parameters = {arm=9; h=1}\n#"Frequency / GHz"\t"S2,1 [Re]"\t"S2,1 [Im]"\n#-----\n'
    "1\t0.1\t0.2\n2\t0.3\t0.4\n",
    "b.txt": "% Model: a.mph\n% freq (GHz)    S21 (1)\n1    0.1+0.2i\n2    0.3-0.4i\n",
    "a.cti": "CITIFILE A.01.00\nNAME DATA\nVAR FREQ MAG 2\nDATA S[2,1] RI\nSEG_LIST_BEGIN\n"
    "SEG 1e9 2e9 2\nSEG_LIST_END\nBEGIN\n0.1,0.2\n0.3,0.4\nEND\n",
    "a.dxf": f"0\nSECTION\n2\nENTITIES\n0\nLWPOLYLINE\n8\nTOP\n90\n4\n70\n1\n43\n0\n{CORNERS}"
    "0\nCIRCLE\n8\nTOP\n10\n1\n20\n1\n40\n0.5\n0\nARC\n8\nTOP\n10\n9\n20\n0\n40\n1\n50\n0\n51\n180\n"
    "0\nLINE\n8\nTOP\n10\n8\n20\n0\n11\n10\n21\n0\n0\nENDSEC\n0\nEOF\n",
    "a.toml": 'frequency = { start = "2 GHz", stop = "9 GHz", points = 5 }\n'
    'lattice = { period = "10 mm" }\n[[stack]]\ntype = "sheet"\nshape = "patch"\nlength = "8 mm"\n'
    'width = "1 mm"\nfill = { eps_r = 2 }\nthickness = "35 um"\n'
    'loads = [{ size = ["1 mm", "1 mm"], along = "y", resistance = "5 ohm" }]\n'
    '[[stack]]\ntype = "layer"\nthickness = "1 mm"\neps_r = 3\neps_z = 2\n'
    '[[stack]]\ntype = "sheet"\nshape = "free_form"\npixels = 20\nmin_feature = "1 mm"\n',
}
ODD = ["", "0", "-1", "nan", "inf", "1e999", "1e-320", "9" * 30, "1e12", "#", "!", '"', ",", "\n"]
ODD += ["[", "]", "(", "\t", "\x00", "é", "S", "END", "[]", "{}", "true", "1.2.3", "=", "^2"]


def read(path):
    if path.suffix == ".dxf":
        return jm.shapes.from_dxf(path, unit=1e-3).area
    if path.suffix == ".toml":
        return jm.load(path).frequency
    data = jm.read_sparameters(path, variation=0 if path.suffix == ".csv" else None)
    return np.append(data.frequency, data.s[~np.isnan(data.s)])


def damaged(text, chance):
    pieces = re.findall(r"[\w.+-]+|.|\n", text)
    for _ in range(chance.randint(1, 3)):
        at, span = chance.randrange(len(pieces) or 1), chance.choice([1, 1, 1, 3, 20, 1000])
        options = [[chance.choice(ODD)]] * 3 + [[], pieces[at : at + span] * 2]
        pieces[at : at + span] = chance.choice([*options, chance.choices(pieces or ODD)])
    return "".join(pieces)


@pytest.mark.parametrize("name", SAMPLES)
def test_a_result_or_a_message(tmp_path, name):
    path, chance, refused = tmp_path / name, random.Random(0), 0
    path.write_text(SAMPLES[name])
    assert np.isfinite(read(path)).all()
    for _ in range(int(os.environ.get("JAXMETA_FUZZ", 150))):
        path.write_text(text := damaged(SAMPLES[name], chance), encoding="utf-8")
        try:
            with warnings.catch_warnings(action="ignore"):
                assert np.isfinite(read(path)).all()
        except jm.InputError:
            refused += 1
        except Exception as error:
            raise AssertionError(f"{error!r} on {text!r}") from error
    assert refused
