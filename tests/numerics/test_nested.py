import numpy as np
import pytest
from scipy import sparse, spatial
from support import assert_close

from jaxmeta.numerics.nested import NestedMatrices


@pytest.mark.parametrize("on_device", ["0", "1"])
@pytest.mark.parametrize(("rows", "sources"), [(5, 1), (203, 37)])
def test_a_mix_of_matrices_is_the_plain_sum(monkeypatch, on_device, rows, sources):
    monkeypatch.setenv("JAXMETA_DEVICE_PATH", on_device)
    random = np.random.default_rng(rows)
    places, others = random.random((rows, 2)) ** 2, random.random((150, 2))
    distance = spatial.distance_matrix(places, others)
    dense = [(distance < radius) * random.normal(size=distance.shape) for radius in (0.4, 0.1, 0)]
    mixes, columns = random.normal(size=(3, 4)), random.normal(size=(150, sources))
    found = NestedMatrices([*map(sparse.csr_array, dense)], places).mixed(mixes, columns)
    assert_close(found, np.einsum("im,irc,cs->mrs", mixes, dense, columns), 1e-12)
