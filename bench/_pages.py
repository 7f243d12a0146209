"""Put the benchmarks' tables between the markers of the docs, and draw their plots."""

import re
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil
from _measure import table
from _report import TableRow, duration
from matplotlib.figure import Figure

Tables = dict[str, list[TableRow]]
MARKED = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
LIBRARIES = (
    "numba numpy scipy scikit-learn apricot-select submodlib-py pyversity kmedoids faiss-cpu "
    "superkmeans semhash fpsample"
)


def write(reports: list[dict[str, Any]], source: Path, folder: Path) -> None:
    tables: Tables = {}
    for report in reports:
        for name, rows in report["tables"].items():
            tables.setdefault(name, []).extend(rows)
    machines = "; ".join(dict.fromkeys(report["machine"] for report in reports))
    tables["machine"] = [
        {
            "Machine": f"{machines}, {psutil.virtual_memory().total / 2**30:.0f} GiB",
            "Libraries": ", ".join(f"{name} {version(name)}" for name in LIBRARIES.split()),
        }
    ]
    for page in ("README.md", "docs/benchmarks.md"):
        fill(page, tables, source, folder)
    images = folder / "docs" / "images"
    images.mkdir(exist_ok=True)
    _bars(tables["peers-plot"]).savefig(images / "peers.png", dpi=100)
    _trade_offs(tables["large-k-plot"]).savefig(images / "large_k.png", dpi=100)


def fill(page: str, tables: Tables, source: Path, folder: Path) -> None:
    text = (source / page).read_text(encoding="utf-8")
    text = MARKED.sub(lambda found: f"{found[1]}\n{table(tables[found[2]])}\n\n{found[3]}", text)
    (folder / page).parent.mkdir(parents=True, exist_ok=True)
    (folder / page).write_text(text, encoding="utf-8")


def _bars(rows: list[TableRow]) -> Figure:
    figure = Figure(figsize=(7, 0.28 * len(rows) + 1), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="seconds, with each library's fastest setting")
    names, times = [row["name"] for row in rows], [row["seconds"] for row in rows]
    bars = axes.barh(names, times, color=["C0" if "torchsub" in name else "0.7" for name in names])
    axes.bar_label(bars, list(map(duration, times)), padding=3)
    axes.margins(x=0.14, y=0.01)
    axes.invert_yaxis()
    return figure


def _trade_offs(rows: list[TableRow]) -> Figure:
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    figure.supxlabel("seconds on the CPU; lower and further left is better", fontsize=10)
    for place, row in enumerate(rows):
        axes = figure.add_subplot(1, len(rows), place + 1, xscale="log", title=row["name"])
        for name, (excess, seconds) in row["ways"].items():
            if name == "random":
                axes.axhline(excess, color="0.6", linestyle=":")
                axes.text(0.98, excess, name, transform=axes.get_yaxis_transform(), **_BELOW)
                continue
            axes.scatter(seconds, excess, color="C0" if name in ("torchsub", "refined") else "0.4")
            axes.annotate(name, (seconds, excess), (0, 6), textcoords="offset points", ha="center")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(which="minor", labelbottom=False)
        axes.margins(x=0.25, y=0.1)
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_ylabel("" if place else "% over exact greedy's cost")
    return figure


_BELOW: dict[str, Any] = {"ha": "right", "va": "top", "color": "0.4"}
