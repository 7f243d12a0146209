"""The options of the command. This module must not import torch, so that `--help` is immediate."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import NamedTuple, NoReturn

PARQUET_SUFFIXES = ".parquet", ".parq", ".pq"
_OVERVIEW = """\
Curate a data set of embeddings: remove near duplicates, and pick a representative subset.

example:
  torchsub dedup  data/ --id doc_id -o rows.parquet
  torchsub select data/ --id doc_id --keep rows.parquet -k 10% -o picks.parquet
"""
_SELECT = """\
Pick k rows so that every row is similar to some pick (greedy facility location).

The output has one row for each pick, most useful first. So any prefix is a good subset too, though
the weights are right only for the whole output.
  the id   under its own column name, or `row` for the position in the input, from 0
  rank     the position in the order of picking, from 0
  weight   how many rows the pick represents, or their total --weight. Use it as a sample weight.

example, for training a classifier:
  torchsub select data/ --id doc_id --group label -k 5% --plot curve.png -o picks.parquet
"""
_DEDUP = """\
Find near duplicates. Rows are visited by falling --priority, then in order. A row is dropped if its
cosine similarity to a kept row reaches the threshold.

The output has one row for each input row:
  the id         under its own column name, or `row` for the position in the input, from 0
  keep           whether to keep it
  duplicate_of   the id of the kept row that replaces it, or its own if it is kept
  similarity     to that row

example, followed by a selection among the kept rows:
  torchsub dedup  data/ --id doc_id -o rows.parquet
  torchsub select data/ --id doc_id --keep rows.parquet -k 10% -o picks.parquet
"""
_OUTPUT = "a .parquet or .csv file. One that exists is replaced, unless it holds vectors."


class Size(NamedTuple):
    """The value of `-k`: a number of picks, or a share of the rows."""

    amount: float
    is_share: bool

    def of(self, rows: int) -> int:
        return max(1, round(self.amount * rows)) if self.is_share else int(self.amount)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torchsub: error: {message.rstrip('.')}. See `{self.prog} --help`.\n")


def parser() -> argparse.ArgumentParser:
    """Return the parser. It stores the subcommand's name as `command`."""
    from .. import __version__

    style = argparse.RawDescriptionHelpFormatter
    root = _Parser(prog="torchsub", description=_OVERVIEW, formatter_class=style)
    root.add_argument("--version", action="version", version=f"torchsub {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="{select,dedup}")
    for name, summary, description, add_options in (
        ("select", "pick k rows that represent all the others", _SELECT, _add_select_options),
        ("dedup", "find rows that are near duplicates of others", _DEDUP, _add_dedup_options),
    ):
        # An abbreviation that works today could become ambiguous when an option is added.
        command = commands.add_parser(
            name, help=summary, description=description, formatter_class=style, allow_abbrev=False
        )
        _add_common_options(command)
        add_options(command)
    return root


def _add_common_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "files",
        nargs="+",
        metavar="FILES",
        help="Parquet, Arrow or .npy files, or folders or globs of them. They are read in sorted "
        "order, however they are listed. Earlier outputs of torchsub among them are skipped.",
    )
    add("-o", "--output", required=True, type=_table, metavar="FILE", help=_OUTPUT)
    add("--column", metavar="NAME", help="the column of vectors, if there are several")
    add("--id", metavar="NAME", help="a column of distinct ids. Give it if there is one.")
    add("--seed", type=int, default=0, metavar="N", help="for the sampling (default: 0)")


def _add_select_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "-k",
        required=True,
        type=_size,
        help="a number of picks, or a share: 10%% or 0.1",
    )
    add(
        "--group",
        metavar="NAME",
        help="a column such as a class or a language. A pick then represents only rows with the "
        "same value, and the groups share k by what each pick gains, not by their sizes alone.",
    )
    add("--weight", metavar="NAME", help="a column that says how much each row counts")
    add(
        "--keep",
        action="append",
        default=[],
        type=Path,
        metavar="ROWS",
        help="the output of `torchsub dedup`. Only the rows that it keeps count, also for -k. "
        "Repeat the option if the input's rows are in several such tables.",
    )
    add(
        "--initial",
        action="append",
        default=[],
        type=Path,
        metavar="PICKS",
        help="earlier picks to add to: an output of this command, or any table with the id column. "
        "Their rows must be in FILES. They do not count towards k. The option may be repeated.",
    )
    add(
        "--include-initial",
        action="store_true",
        help="write the --initial picks too, first. Their weights change as picks are added.",
    )
    add(
        "--metric",
        default="cosine",
        metavar="NAME",
        help="cosine (default), or a distance such as sqeuclidean, euclidean or manhattan",
    )
    add(
        "--resume",
        action="store_true",
        help="go on from the picks that an interrupted run saved in FILE.checkpoint",
    )
    add(
        "--plot",
        type=Path,
        metavar="IMAGE",
        help="draw what each number of picks achieves, beside a random subset, as in curve.png",
    )
    add("--device", metavar="D", help="cpu, cuda or cuda:1 (default: a GPU if there is one)")


def _add_dedup_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--threshold",
        type=_fraction,
        default=0.95,
        metavar="T",
        help="the cosine similarity from which rows are duplicates (default: 0.95)",
    )
    add("--priority", metavar="NAME", help="a column of numbers or times; the higher is kept")
    add("--group", metavar="NAME", help="a column; only rows with the same value are compared")
    add(
        "--against",
        nargs="+",
        metavar="FILES",
        help="rows that are kept already, such as earlier data or a test set. Rows that are "
        "similar to one of them are dropped too.",
    )
    add(
        "--recall",
        type=_fraction,
        default=0.999,
        metavar="R",
        help="the share of close pairs to find (default: 0.999). 1 is exact, and slow.",
    )


def _table(text: str) -> Path:
    if Path(text).suffix.lower() not in (*PARQUET_SUFFIXES, ".csv"):
        raise argparse.ArgumentTypeError(f"{text} must end in .parquet or .csv")
    return Path(text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _size(text: str) -> Size:
    is_percentage = text.endswith("%")
    amount = _number(text.removesuffix("%")) / (100 if is_percentage else 1)
    if 0 < amount < 1 or (amount == 1 and is_percentage):
        return Size(amount, True)
    if amount >= 1 and amount.is_integer() and not is_percentage:
        return Size(amount, False)
    raise argparse.ArgumentTypeError(
        f"{text!r} is neither a number of picks such as 5000, nor a share such as 10% or 0.1"
    )


def _fraction(text: str) -> float:
    if not 0 < (value := _number(text)) <= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0 and at most 1")
    return value
