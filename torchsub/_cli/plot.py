"""The plot of `torchsub select --plot`."""

from __future__ import annotations

from pathlib import Path

from .._runs.curve import Curve
from .main import require_installed
from .outputs import written_whole

_FORMATS = "png", "svg", "pdf", "jpg", "jpeg"


def require_plottable(path: Path) -> None:
    require_installed("matplotlib", "--plot")
    if path.suffix[1:].lower() not in _FORMATS:
        raise ValueError(f"The plot {path} must end in one of .{', .'.join(_FORMATS)}.")


def plot(path: Path, curve: Curve, quantity: str) -> None:
    """Draw both lines of `curve`. `quantity` says what they measure."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4), dpi=150, layout="constrained")
    axes = figure.add_subplot(xlabel="number of picks", ylabel=quantity, xscale="log")
    axes.plot(curve.sizes.numpy(), curve.picked.numpy(), marker=".", label="torchsub")
    axes.plot(curve.sizes.numpy(), curve.random.numpy(), marker=".", label="a random subset")
    axes.grid(alpha=0.3)
    axes.legend()
    with written_whole(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
