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


def plot(path: Path, curve: Curve, quantity: str, initial: int) -> None:
    """Draw both lines of `curve`. `quantity` says what they measure, after `initial` picks."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    figure = Figure(figsize=(6.4, 4), dpi=150, layout="constrained")
    counted = f"number of picks{f' beyond the initial {initial:,}' * bool(initial)}"
    axes = figure.add_subplot(xlabel=counted, ylabel=quantity, xscale="log")
    is_long = curve.sizes.max() > 2000  # then there is no room for labels between powers of ten
    axes.xaxis.set_major_locator(LogLocator(subs=(1,) if is_long else (1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.tick_params(which="minor", labelbottom=False)
    axes.plot(curve.sizes.numpy(), curve.picked.numpy(), marker=".", label="torchsub")
    axes.plot(curve.sizes.numpy(), curve.random.numpy(), marker=".", label="a random subset")
    axes.grid(alpha=0.3)
    axes.legend()
    with written_whole(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
