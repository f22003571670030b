"""Particle-hole symmetry: A(-ω) = A(ω) for fermions, and A(-ω) = -A(ω) for bosons.

On the imaginary axis it leaves a fermion's G no Hermitian part beyond a constant, and a boson's no anti-Hermitian one.
"""

from dataclasses import replace

import numpy as np

from .arrays import Array, dagger, hermitian_part
from .data import Data
from .misfit import EXACT_HEAD, compress
from .model import PoleModel
from .noise import CorrelatedNoise


def symmetric_part(samples: Data, with_constant: bool) -> Data:
    """The data that a symmetric function would have given, with the same noise on the part that is left."""
    count, is_boson, moments = len(samples.omega), samples.statistic == "Boson", samples.moments
    shares = samples.error**-2.0 / np.sum(samples.error**-2.0) * (with_constant and not samples.is_summary)
    constant = np.tensordot(shares, hermitian_part(samples.values), 1)
    if moments is not None and moments.errors is not None:
        kept = moments.values * (np.arange(len(moments.values)) % 2 != is_boson)[:, None, None]
        if with_constant and not is_boson:
            precision = 0 if samples.is_summary else 2 * np.sum(samples.error**-2.0) * moments.errors[0] ** 2
            kept[0] = constant = (precision * constant + moments.values[0]) / (precision + 1)
        moments = replace(moments, values=kept)
    values = hermitian_part(samples.values) if is_boson else samples.values - hermitian_part(samples.values) + constant
    noise = samples.noise
    if isinstance(noise, CorrelatedNoise):
        # Correlated noise mixes both parts, so the data stays, and what it sees of the other part is taken out.
        odd = slice(count, None) if is_boson else slice(count)
        to_constant = np.tile(shares * (not is_boson), (count, 1))
        transform, pins = noise.transform.copy(), np.zeros((min(EXACT_HEAD, count), 2 * count))
        transform[:, odd] = transform[:, odd] @ to_constant
        strength = np.linalg.norm(noise.target) / np.linalg.norm(values)
        pins[:, odd] = strength * (np.eye(len(pins), count) - to_constant[: len(pins)])
        target = np.vstack([noise.target, np.zeros((len(pins), noise.target.shape[1]))])
        noise = replace(noise, transform=np.vstack([transform, pins]), target=target)
    return replace(samples, values=values, noise=noise, moments=moments)


def asymmetry_in_errors(samples: Data, with_constant: bool) -> float:
    """The size of the part that breaks the symmetry, where a spectrum could cause it, over what noise would give."""
    samples = replace(samples, moments=None)
    misfit, noise = compress(samples, with_constant), samples.noise
    odd = samples.values - symmetric_part(samples, with_constant).values
    noise = replace(noise, target=noise.whiten(odd)) if isinstance(noise, CorrelatedNoise) else noise
    rest = compress(replace(samples, values=odd, noise=noise), with_constant)
    return float(np.sqrt(2 * np.sum(rest.target**2) / misfit.target.size))


def mirror_image(model: PoleModel, is_boson: bool) -> PoleModel:
    return PoleModel(-model.poles.conj(), dagger(model.residues) * (-1 if is_boson else 1), model.constant)


def with_mirror_image(model: PoleModel, is_boson: bool) -> PoleModel:
    """The mean of a model and its mirror image: symmetric, and as causal as the model, with up to twice its poles."""
    both = PoleModel.sum_of([model, mirror_image(model, is_boson)])
    poles, owners = np.unique(both.poles, return_inverse=True)
    residues = np.zeros((len(poles), *model.constant.shape), complex)
    np.add.at(residues, owners, both.residues / 2)
    return PoleModel(poles, residues, model.constant)


def with_paired_poles(model: PoleModel, is_boson: bool) -> PoleModel | None:
    """Each pole moved halfway to its partner's mirror image. None unless the poles come in pairs."""
    image = mirror_image(model, is_boson)
    partner: Array = np.argmin(np.abs(model.poles[:, None] - image.poles), axis=1)
    if not np.array_equal(partner[partner], np.arange(len(partner))):
        return None
    poles, residues = (model.poles + image.poles[partner]) / 2, (model.residues + image.residues[partner]) / 2
    order = np.argsort(poles)
    return PoleModel(poles[order], residues[order], model.constant)
