import numpy as np
import pytest

from jaxirl._verdict.radii import spectra


@pytest.mark.parametrize("size", [2, 7, 30])
def test_spectral_radii_are_numpys(size):
    generator = np.random.default_rng(size)
    units = 10 ** generator.uniform(-4, 4, (300, size, 1))
    matrices = generator.normal(size=(300, size, size)) / size**0.5
    expected = np.abs(np.linalg.eigvals(matrices)).max(axis=1)
    np.testing.assert_allclose(spectra(units * matrices / units.transpose(0, 2, 1))[0], expected, rtol=1e-7)
