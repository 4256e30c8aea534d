import os
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, dipole, s_of

from jaxmeta.galerkin.reduce import cache
from jaxmeta.numerics import memo


@pytest.fixture
def solve(tmp_path, monkeypatch):
    """Solves as a new process would, and returns S and the number of preparations."""
    monkeypatch.setenv("JAXMETA_CACHE", str(tmp_path))
    reduce, calls = cache.reduce, []
    monkeypatch.setattr(cache, "reduce", lambda problem: calls.append(1) or reduce(problem))

    def solve():
        memo.forget()
        calls.clear()
        return s_of([dipole(accuracy="draft")], 1e10).tolist(), len(calls)

    return solve


def test_an_entry_is_reused_and_holds_no_pickle(solve, tmp_path):
    first, _ = solve()
    assert solve() == (first, 0)
    with np.load(next(tmp_path.iterdir()), allow_pickle=False) as archive:
        assert all(archive[name].dtype != object for name in archive)


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-99], lambda b: b[:999] + bytes(64) + b[1063:]]
)
def test_a_damaged_entry_is_rebuilt(solve, tmp_path, damage):
    first, _ = solve()
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [solve(), solve()] == [(first, 1), (first, 0)]


def test_a_stale_entry_is_not_used(solve, monkeypatch):
    solve()
    monkeypatch.setattr(cache, "FORMAT_VERSION", 99)
    assert solve()[1] == 1


def test_it_can_be_turned_off(solve, monkeypatch):
    monkeypatch.setenv("JAXMETA_CACHE", "off")
    assert [solve()[1], solve()[1]] == [1, 1]


def test_two_processes_share_it(solve, tmp_path):
    code = "from support import *; s_of([dipole(accuracy='draft')], 1e10)"
    command = [
        sys.executable,
        "-c",
        f"import sys; sys.path[:0] = {[str(ROOT), str(ROOT / 'tests')]}; {code}",
    ]
    assert [process.wait() for process in [subprocess.Popen(command) for _ in range(2)]] == [0, 0]
    assert solve()[1] == 0 and len(list(tmp_path.iterdir())) == 1


def test_trimming_leaves_a_users_files(solve, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MODEL_BYTES", 1)
    theirs = {tmp_path / name for name in ("sheet-notes.txt", "sheet-1.npz")}
    for path in theirs:
        path.write_text("mine")
    solve()
    assert set(tmp_path.iterdir()) == theirs


@pytest.mark.slow
def test_a_command_keeps_its_programs_there_and_the_library_does_not(tmp_path):
    def compiled_files(*arguments):
        environment = os.environ | {"JAXMETA_CACHE": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, *arguments], env=environment, cwd=ROOT, capture_output=True, check=True
        )
        assert b"arning" not in done.stderr and b"rror" not in done.stderr
        return sorted(tmp_path.glob("compiled/*-cache"))

    code = "import jax, jaxmeta as jm; jax.jit(lambda f: jm.solve(jm.Stack([]), f).s)(1e9)"
    assert not compiled_files("-c", code)
    sweep = ["-m", "jaxmeta", "sweep", "examples/bond_layer.toml", "--keep", "transmission"]
    sweep += ["--vary", "bond.thickness=0um:200um:400", "--out"]
    assert (first := compiled_files(*sweep, tmp_path / "a.zarr"))
    assert compiled_files(*sweep, tmp_path / "b.zarr") == first
