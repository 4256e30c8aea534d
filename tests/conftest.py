import gc
import os
import shutil
import tempfile

import pytest

# Workers share the cores already, and BLAS threads would fight over them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing makes millions of small objects, and the collector would look through them over and over.
gc.set_threshold(100_000)


def pytest_configure(config):
    """One fresh cache for the whole run, which its workers inherit."""
    if not hasattr(config, "workerinput"):
        folder = os.environ["JAXMETA_CACHE"] = tempfile.mkdtemp(prefix="jaxmeta-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture
def run(capsys):
    """The command line, as (exit code, output, errors)."""
    from jaxmeta.cli import main

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return stopped.value.code, *capsys.readouterr()

    return run
