"""The default window and broadening, and the warnings about a user's own."""

from contextlib import nullcontext

import numpy as np
import pytest
from sample_gfs import result_of
from scipy.integrate import trapezoid

from triqs_prony import ContinuationWarning, InputError, LatticeResult, MeshBrZone, MeshImFreq, MeshReFreq

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

NODES = np.cos(np.pi * np.arange(1, 16) / 16)
SPECTRA = {
    "one level at zero": ([0.0], [1.0]),
    "one far level": ([300.0], [1.0]),
    "levels": ([-4.0, -0.01, 0.3, 7.0], [0.1, 0.4, 0.3, 0.2]),
    "Lorentzian": ([0.5 - 1j], [1.0]),
    "narrow peak on broad ones": ([-0.002j, -2 - 1j, 2 - 1j], [0.1, 0.45, 0.45]),
    "level beside a continuum": ([3.0, -0.5j], [0.3, 0.7]),
    "fast tails": ([1 - 1j, -1 - 1j], [0.5 + 0.5j, 0.5 - 0.5j]),
    "band": (NODES - 0.1j, (1 - NODES**2) / 8),
}


def weight_on(g_w):
    return trapezoid(-g_w.data.imag / np.pi, g_w.mesh.values())


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("choices", [{}, {"eta": 0.2}, {"n_w": 501}], ids=str)
def test_the_default_grid_holds_the_weight(name, choices):
    too_few = "n_w" in choices and name in ("narrow peak on broad ones", "level beside a continuum")
    with pytest.warns(ContinuationWarning, match="^resolution") if too_few else nullcontext():
        assert weight_on(result_of(*SPECTRA[name]).to_gf(**choices)) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("name", SPECTRA)
def test_the_defaults_carry_no_energy_unit(name):
    (mesh, eta), (scaled, scaled_eta) = (result_of(*SPECTRA[name], scale).default_grid() for scale in (1, 1e-3))
    np.testing.assert_allclose(1e3 * scaled.values(), mesh.values(), atol=1e-6 * (mesh.w_max - mesh.w_min))
    assert 1e3 * scaled_eta == pytest.approx(eta, rel=1e-5)


@pytest.mark.parametrize("name", ["Lorentzian", "fast tails", "band"])
def test_a_continuum_is_not_broadened(name):
    assert result_of(*SPECTRA[name]).default_grid()[1] == 0


def test_neither_a_far_light_pole_nor_cancelling_tails_widen_the_window():
    assert result_of([-1, 1, 1e4], [0.5, 0.499, 0.001]).default_grid()[0].w_max < 2
    assert result_of(*SPECTRA["fast tails"]).default_grid()[0].w_max < 10


def test_a_very_broad_pole_of_a_percent_does_not_cost_the_resolution():
    g_w = result_of([-1, 1, -4000j], [0.5, 0.485, 0.015]).to_gf()
    assert g_w.mesh.w_max < 5 and weight_on(g_w) == pytest.approx(1, abs=0.02)


def test_one_stray_k_point_is_warned_of_and_does_not_set_the_window():
    points = [result_of([energy], [1.0]) for energy in [1e4, *np.linspace(-1, 1, 19)]]
    result = LatticeResult(points, points[0].settings, (), MeshBrZone([[1.0]], (20,)))
    with pytest.warns(ContinuationWarning, match=r"cuts off 100.0% .* k-point 0; \[-1e\+03, 1.1e\+04\] holds"):
        assert result.to_gf().mesh[1].w_max < 10


def test_a_light_satellite_nearby_is_shown():
    assert result_of([-1, 1, 2.5], [0.5, 0.499, 0.001]).default_grid()[0].w_max > 2.5


def test_a_boson_keeps_both_sides_although_their_weights_cancel():
    result = result_of([-2.0, 3.0], [-1.0, 1.0], statistic="Boson")
    mesh = result.to_gf().mesh
    assert -4 < mesh.w_min < -2 and 3 < mesh.w_max < 5
    with pytest.warns(ContinuationWarning, match="50.0%"):
        result.to_gf(window=(0, 5))


def test_a_result_without_poles_has_a_grid():
    assert not result_of([], []).to_gf().data.any()


@pytest.mark.parametrize(("name", "share"), [("levels", "30.0%"), ("Lorentzian", "54.0%")])
def test_a_window_that_cuts_off_weight_says_how_much(name, share):
    with pytest.warns(ContinuationWarning, match=f"cuts off {share}") as caught:
        result_of(*SPECTRA[name]).to_gf(MeshReFreq(-1, 1, 101), eta=0.1)
    assert caught[0].filename == __file__


def test_levels_without_broadening_are_warned_of():
    result = result_of(*SPECTRA["levels"])
    with pytest.warns(ContinuationWarning, match="positive eta"):
        result.to_gf(eta=0)
    with pytest.warns(ContinuationWarning, match="positive eta"):
        result.spectral_function(np.linspace(-1, 1, 4))
    with pytest.warns(ContinuationWarning, match="eta near the grid's step"):
        result.to_gf(eta=1e-6)
    with pytest.warns(ContinuationWarning, match="positive eta"):
        result_of([0.3 - 1e-9j], [1.0]).to_gf(eta=0)


def test_a_mesh_serves_as_the_points():
    point = result_of([0.5 - 1j], [1.0])
    result = LatticeResult([point, point], point.settings, (), MeshBrZone([[1.0]], (2,)))
    real, imaginary = MeshReFreq(-1, 1, 5), MeshImFreq(3.0, "Fermion", 4, positive_only=True)
    np.testing.assert_allclose(result.spectral_function(real)[1], 1 / np.pi / ((real.values() - 0.5) ** 2 + 1))
    np.testing.assert_allclose(result(imaginary)[0], 1 / (imaginary.values() - 0.5 + 1j))
    with pytest.raises(AttributeError, match=r"result\[0\].poles"):
        _ = result.poles


@pytest.mark.parametrize(
    ("choices", "cause"),
    [
        ({"window": (1, -1)}, "reversed"),
        ({"window": (0, np.inf)}, "finite"),
        ({"window": 5}, "two finite"),
        ({"eta": -0.1}, "eta is -0.1"),
        ({"eta": np.nan}, "eta is nan"),
        ({"n_w": 1}, "at least 2"),
        ({"n_w": 10.5}, "integer"),
        ({"n_w": 10**12}, "past the limit"),
        ({"mesh": MeshImFreq(1.0, "Fermion", 3)}, "give a MeshReFreq"),
        ({"mesh": MeshReFreq(-1, 1, 5), "n_w": 7}, "only one"),
    ],
)
def test_bad_grids_are_refused(choices, cause):
    with pytest.raises(InputError, match=cause):
        result_of(*SPECTRA["levels"]).to_gf(**choices)
