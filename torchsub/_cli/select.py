"""`torchsub select`: pick k rows, and write their ids, ranks and weights."""

from __future__ import annotations

import time
from argparse import Namespace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import torch
from numpy import ndarray
from torch import Tensor

from .._entries.space import parse_metric
from .._input import checks
from .._maximize import maximize
from .._methods.base import Run
from .._methods.problem import make_problem
from .._objectives.base import oracle_of
from .._objectives.facility import FacilityLocation
from .._runs.assignment import Assignment
from .._runs.greedy import Trace
from .._runs.result import Result
from . import tables
from .checkpoint import Checkpoint
from .earlier import initial_rows, kept_rows
from .inputs import Input, group_numbers
from .main import say
from .outputs import require_writable
from .plot import plot, require_plottable

# The weights are exact up to this many pairs of a row and a pick. Beyond, rows are assigned with
# this recall. More pairs keep them exact more often, but then take longer than the picking. The
# manual states both. Guessed.
_MAX_EXACT_PAIRS = 4e9
_RECALL = 0.9


class _Rows(NamedTuple):
    """What the options say about the rows, beside their vectors."""

    groups: ndarray | None
    weights: ndarray | None  # 0 for a row that --keep drops
    dropped: ndarray
    initial: ndarray


def run(options: Namespace) -> None:
    start = time.monotonic()
    source = _checked_input(options)
    rows = _rows(options, source)
    size, remaining = len(source.vectors), len(source.vectors) - len(rows.dropped)
    k, available = options.k.of(remaining), size - len(np.union1d(rows.dropped, rows.initial))
    if k > available:
        raise ValueError(f"-k asks for {k:,} picks, but only {available:,} rows can be picked.")
    objective = _objective(options, source, rows)

    names = "column", "id", "metric", "group", "weight", "seed"
    settings = {"-k": k, **{f"--{name}": getattr(options, name) for name in names}}
    data = {
        "--id": np.asarray(pa.record_batch([source.ids], ["id"]).serialize()),
        "--group": rows.groups,
        "--keep": rows.dropped,
        "--weight": rows.weights,
        "--initial": rows.initial,
    }
    checkpoint = Checkpoint(Checkpoint.path_for(options.output), settings, source.vectors, data)
    saved = _saved_picks(checkpoint, options.resume)
    say(f"picking {k - len(saved):,} of {remaining:,} rows")
    try:
        result = _pick(objective, k, rows, saved, checkpoint, options.seed)
        assignment = result.assign(recall=1 if size * k <= _MAX_EXACT_PAIRS else _RECALL)
        quantity, mean = _mean_entry(assignment, rows.weights, options.metric)
        if options.plot:
            plot(options.plot, result.curve(), quantity, len(rows.initial))
        picks = np.append(rows.initial, result.indices.cpu().numpy())
        written = slice(0 if options.include_initial else len(rows.initial), None)
        columns = {
            source.id_name: source.ids.take(picks[written]).cast(source.id_type),
            "rank": np.arange(len(picks[written])),
            "weight": assignment.weights[written].cpu().double().numpy(),
        }
        stored = {name.lstrip("-"): value for name, value in settings.items()}
        stored |= {name: getattr(options, name) for name in ("files", "keep", "initial")}
        facts = {"command": "select", "settings": stored, "recall": assignment.recall}
        tables.write(options.output, columns, facts | source.facts)
    except KeyboardInterrupt:
        raise KeyboardInterrupt("Run the same command with --resume to go on.") from None
    checkpoint.path.unlink(missing_ok=True)

    beside = f", beside {len(rows.initial):,} initial picks," * bool(len(rows.initial))
    print(f"Picked {k:,} of {remaining:,} rows{beside} in {time.monotonic() - start:.1f} s.")
    print(f"The {quantity} is {mean:.4g}.")
    _print_details(options, rows, picks, assignment.recall)
    print(f"Wrote {' and '.join(str(path) for path in (options.output, options.plot) if path)}.")


def _print_details(options: Namespace, rows: _Rows, picks: ndarray, recall: float) -> None:
    if rows.groups is not None:
        counted = rows.groups if rows.weights is None else rows.groups[rows.weights > 0]
        counts = np.bincount(rows.groups[picks], minlength=counted.max() + 1)[np.unique(counted)]
        print(
            f"{np.count_nonzero(counts):,} of {len(counts):,} groups have picks, from "
            f"{counts.min():,} to {counts.max():,} each."
        )
        if not counts.all():
            say("warning: some groups have no pick, so nothing represents their rows. Raise -k.")
    if recall < 1:
        print(f"For the weights, {recall:.0%} of the rows got their nearest pick.")
    if len(rows.initial) and not options.include_initial:
        print("The initial picks' weights have changed too. --include-initial writes them.")


def _checked_input(options: Namespace) -> Input:
    """Check all that can be checked without reading the vectors."""
    parse_metric(options.metric)
    checks.device_for(options.device)
    checks.integer("seed", options.seed, 0)
    if options.plot:
        require_plottable(options.plot)
    if options.id in ("rank", "weight"):
        raise ValueError(f"The ids cannot be named {options.id!r}, which the output uses too.")
    source = Input(options.files, options.column, options.id)
    for path in options.keep + options.initial:
        path.open("rb").close()
    outputs = options.output, Checkpoint.path_for(options.output), options.plot
    require_writable(outputs, source.files + options.keep + options.initial)
    tables.check_output(options.output, source.id_type, options.files)
    return source


def _rows(options: Namespace, source: Input) -> _Rows:
    groups = None if options.group is None else group_numbers(source.labels(options.group))[0]
    weights = None if options.weight is None else source.numbers(options.weight, is_weight=True)
    dropped, initial = np.empty(0, np.int64), initial_rows(source, options.initial)
    if options.keep:
        is_kept = kept_rows(source, options.keep)
        dropped, weights = np.flatnonzero(~is_kept), is_kept * (1.0 if weights is None else weights)
    if weights is not None and not weights.any():
        raise ValueError("Every row has weight 0 or is dropped by --keep, so none is left to pick.")
    if count := int(np.isin(initial, dropped).sum()):
        say(f"warning: --keep drops {count:,} of the initial picks. They stay picked.")
    return _Rows(groups, weights, dropped, initial)


def _objective(options: Namespace, source: Input, rows: _Rows) -> FacilityLocation:
    common = {"groups": rows.groups, "weights": rows.weights, "device": options.device}
    if options.metric == "cosine":
        return FacilityLocation.from_embeddings(source.vectors, **common)
    return FacilityLocation.from_points(source.vectors, metric=options.metric, **common)


def _saved_picks(checkpoint: Checkpoint, resumes: bool) -> ndarray:
    if resumes and checkpoint.path.exists():
        saved = checkpoint.load()
        say(f"resuming after {len(saved):,} picks")
        return saved
    if resumes:
        say(f"there is no {checkpoint.path}, so the run starts from the beginning")
    elif checkpoint.path.exists():
        say(f"starting over; with --resume, the run would go on from {checkpoint.path}")
    return np.empty(0, np.int64)


def _pick(
    objective: FacilityLocation,
    k: int,
    rows: _Rows,
    saved: ndarray,
    checkpoint: Checkpoint,
    seed: int,
) -> Result:
    """Add to the `saved` picks until there are k, saving them meanwhile. Return all k."""
    initial, dropped, earlier = map(torch.from_numpy, (rows.initial, rows.dropped, saved))

    def save(new: Tensor) -> Tensor:
        checkpoint.save(picks := torch.cat([earlier, new.cpu()]))
        return picks

    try:
        result = maximize(
            objective,
            k - len(saved),
            initial=torch.cat([initial, earlier]),
            exclude=dropped,
            seed=seed,
            callback=save,
        )
    except KeyboardInterrupt as interrupt:
        if (so_far := getattr(interrupt, "result", None)) is not None:
            save(so_far.indices)
        raise
    picks = save(result.indices).to(objective.device)
    problem = make_problem(oracle_of(objective), k, None, initial, exclude=dropped)
    return Result(Run(problem, seed), result.method, Trace(picks))


def _mean_entry(assignment: Assignment, weights: ndarray | None, metric: str) -> tuple[str, float]:
    """Return the name and the value of the rows' mean similarity or distance to their picks."""
    entries, name = assignment.similarities, "cosine similarity"
    if entries is None:
        entries, name = assignment.distances, f"{metric} distance"
    assert entries is not None
    counted = slice(None) if weights is None else weights > 0
    values, shares = entries.cpu().numpy()[counted], None if weights is None else weights[counted]
    return f"mean {name} to the nearest pick", float(np.average(values, weights=shares))
