import errno
import os
import shutil
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
import zarr
from support import DATA, EXAMPLES, ROOT, assert_close, bonded, dipole, s_of

import jaxmeta as jm
from jaxmeta import plots
from jaxmeta.solver.prepare import prepared_over
from jaxmeta.sweeping import grid, planning, run, store
from jaxmeta.units import GHz, mm, um

BAND = np.linspace(4, 10, 13) * GHz
DESIGN = jm.Design(bonded(dipole()), BAND)
BOND, EPS_R = np.linspace(0, 200, 7) * um, np.array([2.0, 3.0, 4.0])
VARY = {"bond.thickness": BOND, "bond.eps_r": EPS_R}


def prepared(*values, band=BAND, **options):
    """On the reduced basis that a sweep of these values has, so that the two agree to rounding."""
    given = dict(zip(VARY, values, strict=False))
    ranges = {name: (own.min(), own.max()) for name, own in given.items()}
    return jm.with_values(prepared_over(DESIGN.stack, band, 0.0, 0.0, ranges, **options), given)


def expected():
    return s_of(prepared(BOND[:, None, None], EPS_R[:, None]), BAND)[..., 2, 0]


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(grid, "_POINTS_PER_BLOCK", 30)


@pytest.mark.parametrize("points", [6, 30, 10**6])
def test_any_block_size_gives_the_same_labelled_numbers(monkeypatch, tmp_path, points):
    monkeypatch.setattr(grid, "_POINTS_PER_BLOCK", points)
    jm.sweep(DESIGN, VARY, keep=["transmission", "resonance", "eps_eff"], out=tmp_path / "r.zarr")
    found = xr.open_zarr(tmp_path / "r.zarr", chunks=None)
    stack = prepared(BOND[:, None], EPS_R)
    assert_close(found["transmission"], expected(), 1e-12)
    assert_close(
        found["transmission"][3, 1], s_of(bonded(dipole(), BOND[3], 3.0), BAND)[:, 2, 0], 0.003
    )
    assert_close(found["resonance"] / jm.resonance(stack, BAND).frequency, 1, 1e-8)
    assert_close(found["eps_eff"], jm.models.effective_permittivity(stack), 1e-4)
    assert (
        found["bond.thickness"].units == "m"
        and found.attrs["complete"]
        and "core" in found.attrs["stack"]
    )


def test_netcdf_and_csv(small_blocks, tmp_path):
    pytest.importorskip("h5netcdf")
    found = jm.sweep(DESIGN, VARY, out=tmp_path / "r.nc")
    assert_close(found["transmission_re"] + 1j * found["transmission_im"], expected(), 1e-12)
    jm.sweep(DESIGN, VARY, out=tmp_path / "r.csv")
    table = np.loadtxt(tmp_path / "r.csv", delimiter=",", skiprows=1)
    assert_close(table[:, 3] + 1j * table[:, 4], expected().ravel(), 1e-12)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["r.csv", "r.nc"]


@pytest.mark.parametrize(
    ("keep", "label"),
    [
        (["reflection", "transmission"], "|transmission| (dB)"),
        (["s"], "|s11| (dB)"),
        (["eps_eff"], "Re eps_eff"),
    ],
)
def test_the_plot_is_the_same_for_every_format(tmp_path, keep, label):
    pytest.importorskip("h5netcdf")
    drawn = []
    for name in ("r.csv", "r.zarr", "r.nc"):
        with jm.sweep(DESIGN, VARY, keep=keep, out=tmp_path / name) as dataset:
            (axes,) = plots.sweep(dataset).axes
        assert axes.get_ylabel() == label
        drawn.append(np.array([line.get_ydata() for line in axes.lines]))
    assert_close(drawn[1], drawn[0], 1e-12)
    assert_close(drawn[2], drawn[0], 1e-12)


def test_followed_resonances_are_the_searched_ones_and_missing_ones_say_why():
    design = replace(DESIGN, frequency=np.linspace(6, 7.2, 7) * GHz)
    thickness = np.linspace(0, 400, 150) * um
    found = jm.sweep(design, {"bond.thickness": thickness}, keep=["resonance"])
    searched = jm.resonance(prepared(thickness, band=design.frequency), design.frequency)
    known = np.isfinite(searched.q)
    assert 20 < known.sum() < 130
    np.testing.assert_allclose(found["q"][known], searched.q[known], rtol=1e-5)
    assert np.array_equal(found["resonance_status"] == 0, np.isfinite(found["resonance"]))
    assert found["resonance_status"][-1] == 1


def test_pattern_dimensions_and_angles_are_axes():
    found = jm.sweep(
        jm.Stack([dipole(accuracy="draft")]),
        {"phi": [0, 1], "sheet.length": [8 * mm, 9 * mm], "frequency": BAND},
    )
    alone = jm.prepare(
        jm.Stack([dipole(length=8 * mm, accuracy="draft")]), BAND[[0, -1]], phi=(0, 1)
    )
    direct = s_of(alone, BAND, phi=1)[:, 0, 0]
    assert_close(found["reflection"].sel({"sheet.length": 8 * mm, "phi": 1}), direct, 1e-12)


@pytest.mark.slow
def test_derivatives(small_blocks):
    found = jm.sweep(DESIGN, VARY, keep=["s31"], derivatives=["bond.eps_r"])
    stack = prepared(BOND[:, None, None], EPS_R[:, None], is_differentiated=True)
    up, down = (
        s_of(jm.with_values(stack, {"bond.eps_r": EPS_R[:, None] + h}), BAND)[..., 2, 0]
        for h in (1e-5, -1e-5)
    )
    assert_close(found["d(s31)_d(bond.eps_r)"], (up - down) / 2e-5, 1e-6)


def test_a_full_disk_keeps_finished_chunks_for_the_next_run(small_blocks, monkeypatch, tmp_path):
    write, compute, written, computed = zarr.Array.__setitem__, run.compute_block, [], []

    def filling(array, place, values):
        if array.ndim == 3 and len(written) >= 10:
            raise OSError(errno.ENOSPC, "No space left on device")
        written.extend([1] * (array.ndim == 3))
        write(array, place, values)

    with monkeypatch.context() as patched, pytest.raises(jm.InputError, match="No space.*kept"):
        patched.setattr(zarr.Array, "__setitem__", filling)
        jm.sweep(DESIGN, VARY, out=tmp_path / "r.zarr")
    monkeypatch.setattr(run, "compute_block", lambda *job: computed.append(1) or compute(*job))
    assert_close(jm.sweep(DESIGN, VARY, out=tmp_path / "r.zarr")["transmission"], expected(), 1e-12)
    assert len(computed) == 14 - 5


def test_results_of_version_1_open_and_resume_in_their_own_blocks(monkeypatch, tmp_path):
    unfinished = shutil.copytree(DATA / "sweep_v1.zarr", tmp_path / "r.zarr")
    shutil.rmtree(unfinished / "transmission" / "c" / "2")
    compute, blocks = run.compute_block, []
    monkeypatch.setattr(run, "compute_block", lambda *job: blocks.append(job[1]) or compute(*job))
    keep = ["transmission", "resonance"]
    resumed = jm.sweep(DESIGN, VARY, keep=keep, out=unfinished)
    assert_close(resumed["transmission"], expected(), 2e-3)
    pytest.importorskip("h5netcdf")
    with jm.sweep(DESIGN, VARY, keep=keep, out=shutil.copy(DATA / "sweep_v1.nc", tmp_path)) as old:
        assert_close(old["transmission_re"], expected().real, 2e-3)
        assert_close(old["resonance"] / resumed["resonance"], 1, 1e-4)
    assert [block[0] for block in blocks] == [slice(4, 6)]


@pytest.mark.parametrize("thickness_first", [True, False])
@pytest.mark.parametrize("kept", ["transmission", "s"])
def test_a_block_of_spectra_spans_many_thicknesses(thickness_first, kept):
    axes = [("bond.thickness", np.linspace(0, 1, 500) * mm), ("bond.eps_r", np.linspace(1, 6, 900))]
    vary = dict(axes if thickness_first else axes[::-1]) | {"frequency": np.linspace(2e9, 9e9, 401)}
    planned = planning.plan_grid(DESIGN, vary, [kept], [], "te", 64)
    assert dict(zip(planned.axes, planned.block_shape, strict=True))["bond.thickness"] >= 100
    assert np.prod(planned.block_shape) <= grid._POINTS_PER_BLOCK


@pytest.mark.slow
def test_a_killed_run_on_several_devices_resumes(tmp_path):
    out = tmp_path / "r.zarr"
    flags = ["--vary", "bond.thickness=0um:200um:1400", "--keep", "transmission", "--out", out]
    command = [sys.executable, "-m", "jaxmeta", "sweep", EXAMPLES / "bond_layer.toml", *flags]
    options = {
        "cwd": ROOT,
        "env": os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"},
    }
    with subprocess.Popen(command, **options) as process:
        while process.poll() is None and not (out / "transmission" / "c" / "0" / "0").exists():
            time.sleep(0.01)
        process.kill()
    assert not xr.open_zarr(out, chunks=None).attrs["complete"]
    subprocess.run(command, check=True, **options)
    found = xr.open_zarr(out, chunks=None)["transmission"][::333, ::5]
    design = jm.load(EXAMPLES / "bond_layer.toml")
    ranges = {"bond.thickness": (0, 200 * um)}
    ready = prepared_over(design.stack, design.frequency, 0.0, 0.0, ranges)
    thickness = found["bond.thickness"].values[:, None]
    direct = s_of(jm.with_values(ready, {"bond.thickness": thickness}), found["frequency"].values)
    assert_close(found, direct[..., 2, 0], 1e-10)


@pytest.mark.parametrize("name", ["r.zarr", "r.nc", "r.csv"])
def test_another_designs_result_is_not_replaced_unasked(tmp_path, name):
    other = replace(DESIGN, stack=bonded(dipole(accuracy="draft")))
    jm.sweep(DESIGN, VARY, out=tmp_path / name).close()
    jm.sweep(DESIGN, VARY, out=tmp_path / name).close()
    with pytest.raises(jm.InputError, match="--overwrite"):
        jm.sweep(other, VARY, out=tmp_path / name)
    assert jm.sweep(other, VARY, out=tmp_path / name, overwrite=True).attrs["complete"]


def test_the_size_on_disk_is_checked_first(tmp_path):
    huge = {name: np.linspace(1, 2, 4000) for name in ("bond.eps_r", "core.eps_r", "bond.mu_r")}
    with pytest.raises(jm.InputError, match="GB free"):
        jm.sweep(DESIGN, huge, keep=["s"], out=tmp_path / "r.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_cluster_survives_losing_a_worker(small_blocks, monkeypatch):
    distributed = pytest.importorskip("distributed")
    clustered = run.on_cluster
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster:

        def killing(*job):
            for count, result in enumerate(clustered(*job)):
                if count == 2:
                    os.kill(cluster.workers[0].pid, 9)
                yield result

        monkeypatch.setattr(run, "on_cluster", killing)
        found = jm.sweep(DESIGN, VARY, scheduler=cluster.scheduler_address)
    assert_close(found["transmission"], expected(), 1e-10)


def test_tolerances_agree_with_linear_propagation():
    spreads = {
        "core.eps_r": jm.Tolerance(sigma=0.005, relative=True),
        "bond.thickness": jm.Tolerance(within=5 * um),
    }

    def null(**values):
        return jm.resonance(jm.with_values(DESIGN.stack, values), BAND).frequency

    nominal = null()
    parts = np.array(
        [
            null(**{"core.eps_r": 6.03}) - nominal,
            (null(**{"bond.thickness": 77 * um}) - nominal) * 5 / 3**0.5,
        ]
    )
    sigma = np.linalg.norm(parts)
    found = jm.tolerance(DESIGN, spreads, limit=(nominal - sigma, nominal + sigma), samples=400)
    assert found.sigma == pytest.approx(sigma, rel=0.06)
    assert_close(list(found.shares.values()), (parts / sigma) ** 2, 0.02)
    assert_close(found.yield_, 0.68, 0.05)


@pytest.mark.filterwarnings("ignore:.*fitted band")
def test_a_compact_model_and_its_effective_medium():
    model = jm.models.Circuit.load(DATA / "model_v1.json")
    found = jm.sweep(jm.Design(bonded(model), BAND), VARY, keep=["resonance", "mu_eff"])
    medium = jm.models.effective_medium(bonded(model, BOND[:, None], EPS_R))
    assert_close(found["mu_eff"], medium.permeability, 1e-9)
    assert_close(found["resonance"] / medium.frequency, 1, 1e-6)


@pytest.mark.parametrize("size", [0, 40])
def test_a_chunk_that_was_cut_short_is_solved_again(small_blocks, tmp_path, size):
    out = tmp_path / "r.zarr"
    jm.sweep(DESIGN, VARY, keep=["transmission"], out=out)
    os.truncate(next(p for p in (out / "transmission" / "c").rglob("*") if p.is_file()), size)
    found = jm.sweep(DESIGN, VARY, keep=["transmission"], out=out)
    assert_close(found["transmission"], expected(), 1e-10)


@pytest.mark.slow
def test_a_killed_netcdf_run_leaves_no_file_and_resumes(tmp_path):
    out = tmp_path / "r.nc"
    flags = ["--vary", "bond.thickness=0um:200um:1400", "--keep", "transmission", "--out", out]
    command = [sys.executable, "-m", "jaxmeta", "sweep", EXAMPLES / "bond_layer.toml", *flags]
    with subprocess.Popen(command, cwd=ROOT) as process:
        while process.poll() is None and not list(tmp_path.glob("*/transmission/c/*/*")):
            time.sleep(0.01)
        process.kill()
    assert not out.exists()
    subprocess.run(command, check=True, cwd=ROOT)
    with xr.open_dataset(out) as found:
        assert found.attrs["complete"] and np.isfinite(found["transmission_re"]).all()
        assert 0 < found.attrs["error_estimate"] < 0.02
    assert list(tmp_path.iterdir()) == [out]


@pytest.mark.slow
def test_many_outlines_and_the_derivative_by_one():
    lengths = np.linspace(8.5, 9.2, 15) * mm
    found = jm.sweep(DESIGN, {"sheet.length": lengths}, derivatives=["sheet.length"])
    before, middle, after = (
        s_of(bonded(dipole(length=lengths[9] + step)), BAND)[:, 2, 0] for step in (-2e-5, 0, 2e-5)
    )
    slope = (after - before) / 4e-5
    assert_close(found["transmission"][9], middle, 0.003)
    assert_close(found["d(transmission)_d(sheet.length)"][9], slope, 0.03 * abs(slope).max())
    assert 0 < found.attrs["error_estimate"] < 0.02


@pytest.mark.parametrize("name", ["r.zarr", "r.nc"])
@pytest.mark.parametrize("is_large", [False, True])
def test_a_result_never_shows_the_values_of_the_next(tmp_path, monkeypatch, name, is_large):
    monkeypatch.setattr(store, "READ_AT_ONCE", 0 if is_large else store.READ_AT_ONCE)
    first = jm.sweep(DESIGN, VARY, out=tmp_path / name)
    jm.sweep(DESIGN, VARY | {"bond.eps_r": EPS_R + 3}, out=tmp_path / name, overwrite=True)
    if name == "r.nc":
        assert_close(first["transmission_re"], expected().real, 1e-10)
    elif is_large:
        with pytest.raises(jm.InputError, match="replaced by another sweep"):
            first.load()
    else:
        assert_close(first["transmission"], expected(), 1e-10)


@pytest.mark.parametrize("is_old", [False, True])
def test_a_chunk_of_zeros_is_solved_again(small_blocks, tmp_path, is_old):
    out, keep = tmp_path / "r.zarr", ["transmission", "resonance"]
    if is_old:
        shutil.copytree(DATA / "sweep_v1.zarr", out)
    else:
        jm.sweep(DESIGN, VARY, keep=keep, out=out)
    chunk = out / "transmission" / "c" / "1" / "0" / "0"
    chunk.write_bytes(bytes(chunk.stat().st_size))
    assert_close(jm.sweep(DESIGN, VARY, keep=keep, out=out)["transmission"], expected(), 2e-3)


@pytest.mark.parametrize("damaged", ["zarr.json", "transmission/zarr.json"])
def test_the_remedy_for_a_damaged_description_works(tmp_path, damaged):
    out = tmp_path / "r.zarr"
    jm.sweep(DESIGN, VARY, out=out)
    (out / damaged).write_text("")
    with pytest.raises(jm.InputError, match="damaged.*--overwrite"):
        jm.sweep(DESIGN, VARY, out=out)
    assert_close(jm.sweep(DESIGN, VARY, out=out, overwrite=True)["transmission"], expected(), 1e-10)


@pytest.mark.slow
def test_a_cluster_with_no_worker_or_a_lost_scheduler(small_blocks, monkeypatch, tmp_path, capsys):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setenv("JAXMETA_WORKER_SECONDS", "1")
    clustered, out = run.on_cluster, tmp_path / "r.zarr"
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=0, **options) as cluster:
        with pytest.raises(jm.InputError, match="no worker for 1 s.*resumes"):
            jm.sweep(DESIGN, VARY, out=out, scheduler=cluster.scheduler_address)
        assert "Waiting up to 1 s for a worker" in capsys.readouterr().err
        cluster.scale(1)
        cluster.wait_for_workers(1)

        def closing(*job):
            for result in clustered(*job):
                yield result
                cluster.sync(cluster.scheduler.close)

        monkeypatch.setattr(run, "on_cluster", closing)
        with pytest.raises(jm.InputError, match="was lost.*resumes"):
            jm.sweep(DESIGN, VARY, out=out, scheduler=cluster.scheduler_address)
    assert_close(jm.sweep(DESIGN, VARY, out=out)["transmission"], expected(), 1e-10)
