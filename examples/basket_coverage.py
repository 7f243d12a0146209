"""Find the few items that appear in the most baskets between them."""

import numpy as np
from _common import parser, save
from matplotlib.figure import Figure

import torchsub as ts
from torchsub import datasets


def main() -> None:
    arguments = parser(__doc__, "basket_coverage.png", k=100)
    arguments.add_argument("file", help="a FIMI file of baskets, such as retail.dat")
    arguments.add_argument("--konect", action="store_true", help="the file is a KONECT edge list")
    options = arguments.parse_args()

    graph = (datasets.load_konect if options.konect else datasets.load_baskets)(options.file)
    objective = ts.Coverage(graph.incidence)
    result = ts.maximize(objective, options.k)
    rows = objective.shape[0]
    print(f"{options.k} items cover {result.value:,.0f} of {rows:,} rows:")
    print(*graph.column_ids[result.indices.cpu().numpy()])  # the file's own ids

    popular = np.argsort(-graph.incidence.sum(0), kind="stable")
    sizes = np.arange(1, options.k + 1)
    figure = Figure(figsize=(7, 4))
    axes = figure.add_subplot(xlabel="items", ylabel="rows left uncovered", yscale="log")
    axes.plot(sizes, rows - result.gains.cumsum(0).cpu().numpy(), label="greedy")
    axes.plot(sizes, [rows - objective.value(popular[:k]) for k in sizes], label="most frequent")
    axes.set_title(f"Covering {rows:,} rows")
    axes.legend()
    save(figure, options.out)


if __name__ == "__main__":
    main()
