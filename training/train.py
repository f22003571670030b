"""Make the network's weights again: train.py FOLDER

The folder keeps the samples and a checkpoint, so a run that was stopped goes on where it was. It needs PyTorch.
"""

from __future__ import annotations

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
from library import Array
from samples import write_samples
from torch import Tensor, nn

from triqs_prony.solvers.candidates import network
from triqs_prony.solvers.candidates.network import (
    CELL_WIDTHS,
    CELLS,
    EDGES,
    LEAST_ERROR,
    forward,
    unit_of,
    with_positions,
)

SEED = 1000
CHANNELS = (32, 56, 80, 112)
KERNEL = 5
NARROW, CONTEXT = 16, 256
BATCH = 64
LEARNING_RATE = 0.003
WEIGHT_DECAY = 0.05
# The spectrum is judged at this broadening, and an L1 error below the next number is good enough.
ETA, GOOD_ENOUGH = 0.02, 0.02
# The weight of the term that teaches the error bars. It is free of scale, so it also teaches gaps and dips.
ERROR_BAR_WEIGHT = 0.4
# One wild sample must not overflow its error bars, which would turn all weights into NaN.
LARGEST_LOG_ERROR = 10.0


class Layers(nn.ModuleDict):
    """The layers that `network.forward` names."""

    def __init__(self, curves: int, numbers: int) -> None:
        convolution = partial(nn.Conv1d, kernel_size=KERNEL, padding=KERNEL // 2)
        bottom = NARROW * len(CELLS) // 2**network.HALVINGS
        layers: dict[str, nn.Module] = {
            "first": convolution(curves, CHANNELS[0]),
            "numbers": nn.Linear(numbers, CHANNELS[0]),
            "narrow": nn.Conv1d(CHANNELS[-1], NARROW, 1),
            "gather": nn.Linear(bottom, CONTEXT),
            "context": nn.Linear(numbers, CONTEXT),
            "scatter": nn.Linear(CONTEXT, bottom),
            "widen": nn.Conv1d(NARROW, CHANNELS[-1], 1),
            "last": convolution(CHANNELS[0], 2),
        }
        for depth in range(network.HALVINGS):
            fine, coarse = CHANNELS[depth : depth + 2]
            layers |= {f"same{depth}": convolution(fine, fine), f"down{depth}": convolution(fine, coarse)}
            layers |= {f"up{depth}": convolution(coarse, fine), f"merge{depth}": convolution(fine, fine)}
        super().__init__(layers)
        for name, layer in layers.items():  # PyTorch's default would fade the signal on its way to the bottom
            if name.startswith(("down", "narrow", "gather", "scatter", "first")):
                nn.init.kaiming_normal_(layer.get_parameter("weight"), a=0.5)
        for each in self["last"].parameters():  # so that the training starts from the plain fits
            nn.init.zeros_(each)

    def linear(self, name: str, x: Tensor) -> Tensor:
        return self[name](x)

    def activated(self, x: Tensor) -> Tensor:
        return nn.functional.silu(x)


class Samples:
    def __init__(self, paths: list[Path]) -> None:
        files = [np.load(path) for path in paths]
        self.curves, self.numbers, self.truths, self.is_boson = (
            np.concatenate([file[name] for file in files]) for name in ("curves", "numbers", "truths", "is_boson")
        )
        self._broadening = torch.tensor(np.diff(np.arctan((EDGES - CELLS[:, None]) / ETA), axis=1) / np.pi).float()

    def losses(self, layers: Layers, chosen: Array, is_mirrored: bool = False) -> tuple[Tensor, Tensor]:
        """The log of the L1 error, and -log of the truth's probability under the error bars."""
        order = slice(None, None, -1 if is_mirrored else 1)
        curves = torch.tensor(with_positions(self.curves[chosen][:, :, order])).float()
        truths, widths = torch.tensor(self.truths[chosen][:, order].copy()), torch.tensor(CELL_WIDTHS).float()
        numbers = torch.tensor(self.numbers[chosen])  # the first is log (energy / πT) / 3
        roots, log_errors = forward(layers, curves, numbers)

        # What is looked at of a boson is ω times its density.
        emphasis = torch.tensor(np.where(self.is_boson[chosen, None], np.abs(CELLS) + 0.2, 1)).float()
        missed = ((roots * roots.abs() * widths - truths) * emphasis) @ self._broadening
        error = missed.abs().sum(1) / (truths * emphasis).sum(1)
        bars = unit_of(curves[:, 0]) * log_errors.clamp(max=LARGEST_LOG_ERROR).exp() + LEAST_ERROR
        surprise = (roots - (truths.clamp(min=0) / widths).sqrt()).abs() / bars + bars.log()
        # Z and all of transport hang on the few cells within πT of zero, so those get as much weight as all cells.
        thermal = widths / (1 + (torch.tensor(CELLS).float() * (3 * numbers[:, :1]).exp()) ** 2) ** 2
        shares = (1 / len(CELLS) + thermal / thermal.sum(1, keepdim=True)) / 2
        return (error + GOOD_ENOUGH).log().mean(), (shares * surprise).sum(1).mean()


def train(samples: Samples, held_back: Samples, epochs: int, checkpoint: Path) -> Layers:
    torch.manual_seed(SEED)
    layers = Layers(samples.curves.shape[1] + 1, samples.numbers.shape[1])
    optimizer = torch.optim.AdamW(layers.parameters(), weight_decay=WEIGHT_DECAY, fused=True)
    steps, done = len(samples.truths) // BATCH, 0
    if checkpoint.exists():
        done, weights, moments = torch.load(checkpoint)
        layers.load_state_dict(weights)
        optimizer.load_state_dict(moments)
    for epoch in range(done, epochs):
        rng = np.random.default_rng([SEED, epoch])
        for step, chosen in enumerate(rng.permutation(len(samples.truths))[: steps * BATCH].reshape(steps, BATCH)):
            progress = (epoch + step / steps) / epochs
            optimizer.param_groups[0]["lr"] = LEARNING_RATE * min(progress / 0.02, 1 - progress)
            error, surprise = samples.losses(layers, chosen, rng.random() < 0.5)
            optimizer.zero_grad()
            (error + ERROR_BAR_WEIGHT * surprise).backward()
            nn.utils.clip_grad_norm_(layers.parameters(), 1.0, error_if_nonfinite=True)
            optimizer.step()
        with torch.no_grad():
            error, surprise = held_back.losses(layers, np.arange(len(held_back.truths)))
        print(f"epoch {epoch + 1}: error {error.exp() - GOOD_ENOUGH:.4f}, error bars {surprise:.3f}", flush=True)
        torch.save((epoch + 1, layers.state_dict(), optimizer.state_dict()), checkpoint.with_suffix(".draft"))
        checkpoint.with_suffix(".draft").rename(checkpoint)
    return layers


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--files", type=int, default=60, help="of 2,000 samples each; the first is held back")
    parser.add_argument("--epochs", type=int, default=24)
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--output", type=Path, default=Path(network.__file__).with_name(network.WEIGHTS_FILE))
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers
    with ProcessPoolExecutor(args.cores, get_context("spawn")) as pool:
        paths = list(pool.map(partial(write_samples, args.folder), range(args.files)))
    torch.set_num_threads(args.cores)
    samples = Samples(paths[1:])
    layers = train(samples, Samples(paths[:1]), args.epochs, args.folder / "checkpoint.pt")
    weights = {name: each.numpy().astype(np.float16) for name, each in layers.state_dict().items()}
    np.savez(args.output, range=np.quantile(samples.numbers, [0.001, 0.999], axis=0), **weights)


if __name__ == "__main__":
    main()
