"""The `torchsub` command: files of vectors in, a table of ids out.

It is a thin layer on `open_vectors`, `maximize` and `deduplicate`. Every argument and output path
is checked before the long work starts. A user's mistake gives one line and a non-zero exit status.

    main.py         runs a subcommand, and turns its errors and warnings into single lines
    arguments.py    the options and their help. Like main.py, it imports no torch.
    select.py       `torchsub select`, with checkpoint.py for `--resume` and plot.py for `--plot`
    dedup.py        `torchsub dedup`
    inputs.py       the input files: their vectors, ids and other columns
    earlier.py      the rows that the tables of `--initial` and `--keep` name
    tables.py       the output format, in Parquet and CSV, and reading it back
    outputs.py      checking output paths, and writing a file whole or not at all

docs/command-line.md describes the output format. Every release must be able to read all earlier
versions of it.
"""
