"""Reading files at their size limit, against a quarter of it"""

import tempfile
from pathlib import Path

from benchmarks.timing import in_new_process

READ = """
import time, jaxmeta as jm
read, start = jm.shapes.from_dxf if {0!r}.endswith("dxf") else jm.read_sparameters, time.perf_counter()
read({0!r}, **({{"unit": 1e-3}} if {0!r}.endswith("dxf") else {{}}))
print(time.perf_counter() - start)"""
ROW = "0.123456789 -0.123456789"


def square(index):
    x, y = divmod(index, 500)
    corners = "".join(
        f"10\n{2 * x + i}\n20\n{2 * y + j}\n" for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))
    )
    return f"0\nLWPOLYLINE\n8\nTOP\n90\n4\n70\n1\n{corners}"


def touchstone(count):
    return "# Hz S RI R 50\n" + "".join(f"{n + 1} {ROW} {ROW} {ROW} {ROW}\n" for n in range(count))


def table(count):
    rows = "".join(f"{n + 1} {ROW} {ROW} {ROW} {ROW}\n" for n in range(count))
    names = (f"{part}(S{entry})" for entry in (11, 21, 12, 22) for part in ("re", "im"))
    return f"Hz {' '.join(names)}\n{rows}"


def citi(count):
    head = f"CITIFILE A.01.00\nNAME DATA\nVAR FREQ MAG {count}\nDATA S[2,1] RI\nSEG_LIST_BEGIN\n"
    return (
        f"{head}SEG 1e9 2e9 {count}\nSEG_LIST_END\nBEGIN\n"
        + f"{ROW.replace(' ', ',')}\n" * count
        + "END\n"
    )


def drawing(count):
    return "0\nSECTION\n2\nENTITIES\n" + "".join(map(square, range(count))) + "0\nENDSEC\n0\nEOF\n"


def rows():
    for name, make, count in CASES:
        found = []
        with tempfile.TemporaryDirectory() as folder:
            for share in (4, 1):
                (path := Path(folder, name)).write_text(make(count // share))
                _, seconds, memory = in_new_process(READ.format(str(path)))
                found.append((float(seconds), memory))
            size = path.stat().st_size / 1e6
        (short, small), (long, large) = found
        growth = f"{long / short:.1f}× the time and {large / small:.1f}× the memory"
        yield f"{name}, {size:.0f} MB", f"{long:.1f} s, {large:.2f} GB: {growth}", "4×"


CASES = [
    ("a.s2p", touchstone, 580_000),
    ("a.txt", table, 580_000),
    ("a.cti", citi, 2_500_000),
    ("a.dxf", drawing, 5000),
]
