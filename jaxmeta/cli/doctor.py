"""`jaxmeta doctor`."""

import os
import platform
import time
from collections.abc import Callable
from importlib import metadata
from typing import Any

import jax
import numpy as np
from typer import Exit

import jaxmeta as jm
from jaxmeta._version import __version__
from jaxmeta.cli import terminal
from jaxmeta.cli.options import Json
from jaxmeta.units import GHz, mm

_LIBRARIES = "jax", "jaxlib", "numpy", "scipy", "equinox", "shapely", "xarray", "zarr"
_EXTRAS = {"tune": "bokeh", "export": "gerbonara", "netcdf": "h5netcdf", "cluster": "distributed"}
_POINTS = 2**16
_LIMITS = {"solve": 1e-9, "gradient": 1e-5}  # On the error, relative to the largest value.


def doctor(as_json: Json = False) -> None:
    """Print the versions and the devices, and check and time a solve and a gradient on each device."""
    versions = {"jaxmeta": __version__, "Python": platform.python_version()}
    versions |= {name: _installed(name) for name in _LIBRARIES}
    versions |= {
        f"{library}, for the extra {extra}": _installed(library)
        for extra, library in _EXTRAS.items()
    }
    machine = (
        f"{platform.system()} {platform.release()}, {platform.machine()}, {os.cpu_count()} cores"
    )
    if not as_json:
        terminal.table("Versions", (), [*versions.items(), ("machine", machine)])
    checks = _checks(list(dict.fromkeys([*jax.local_devices(), *jax.local_devices(backend="cpu")])))
    if as_json:
        terminal.print_json({"versions": versions, "machine": machine, "checks": checks})
    else:
        headings = "device", "job", "first call", "a point after that", "error", ""
        terminal.table(
            f"A dipole array in {_POINTS:,} stacks, against NumPy", headings, map(_row, checks)
        )
    if not all(check["passed"] for check in checks):
        raise Exit(1)


def _installed(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "not installed"


def _checks(devices: list[Any]) -> list[dict[str, Any]]:
    sheet = jm.Sheet(jm.shapes.dipole(length=9 * mm, width=0.25 * mm), period=10 * mm)
    stack = jm.Stack([sheet, jm.Layer(thickness=0.5 * mm, eps_r=3.0, tan_delta=0.01)])
    ready = jm.prepare(stack, (11 * GHz, 13 * GHz), ranges={"layer1.eps_r": (2.0, 4.0)})

    def power(eps_r: Any) -> Any:
        return (
            abs(
                jm.solve(jm.with_values(ready, {"layer1.eps_r": eps_r}), 12 * GHz).transmission(
                    "te"
                )
            )
            ** 2
        )

    eps_r, every = np.linspace(2.1, 3.9, _POINTS), _POINTS // 16
    below, here, above = (np.asarray(power(eps_r[::every] + step)) for step in (-1e-5, 0, 1e-5))
    jobs: dict[str, tuple[Callable, np.ndarray]] = {
        "solve": (jax.jit(power), here),
        "gradient": (jax.jit(jax.grad(lambda values: power(values).sum())), (above - below) / 2e-5),
    }
    checks = []
    for device in devices:
        for name, (job, expected) in jobs.items():
            check: dict[str, Any] = {
                "device": f"{device.device_kind} {device.id}",
                "job": name,
                "passed": False,
            }
            try:
                given, seconds = jax.device_put(eps_r, device), []
                for _ in range(4):
                    start = time.perf_counter()
                    result = job(given).block_until_ready()
                    seconds.append(time.perf_counter() - start)
                error = float(
                    np.abs(np.asarray(result)[::every] - expected).max() / np.abs(expected).max()
                )
                check |= {
                    "first_call": seconds[0],
                    "point": min(seconds[1:]) / _POINTS,
                    "error": error,
                }
                check["passed"] = error < _LIMITS[name]
            except Exception as failure:  # Whatever a driver raises is the finding.
                check["failure"] = f"{type(failure).__name__}: {failure}"[:300]
            checks.append(check)
    return checks


def _row(check: dict[str, Any]) -> tuple[str, ...]:
    if "failure" in check:
        return check["device"], check["job"], "", "", "", f"FAILED: {check['failure']}"
    figures = (
        f"{check['first_call']:.1f} s",
        f"{check['point'] * 1e6:.3g} us",
        f"{check['error']:.0e}",
    )
    return check["device"], check["job"], *figures, "ok" if check["passed"] else "WRONG"
