"""Every kind of `Noise` whitens, scales and draws alike."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from triqs_prony.core.noise import CorrelatedNoise, Noise

COUNT = 30


def of_kind(correlated, values, rng):
    noise = Noise(10 ** rng.uniform(-6, -2, COUNT))
    if not correlated:
        return noise
    transform = np.linalg.qr(rng.normal(size=(2 * COUNT,) * 2))[0] * np.tile(np.sqrt(2) / noise.error, 2)
    target = transform @ np.concatenate([values.real, values.imag])[:, 0]
    return CorrelatedNoise(noise.error, transform=transform, target=target)


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.booleans(), st.floats(0.1, 10), st.integers(0, 2**16))
def test_a_draw_has_the_size_one_once_it_is_whitened(correlated, factor, seed):
    rng = np.random.default_rng(seed)
    values = (rng.normal(size=(COUNT, 2)) @ [1, 1j])[:, None, None]
    noise = of_kind(correlated, values, rng)
    np.testing.assert_allclose(noise.residual(values, values), 0, atol=1e-6)
    np.testing.assert_allclose(factor * noise.scaled(factor).whiten(values), noise.whiten(values), rtol=1e-8)
    draws = (noise.scaled(factor).drawn(values, rng) for _ in range(40))
    assert np.std([after.residual(noisy, values) for noisy, after in draws]) == pytest.approx(1, abs=0.06)
