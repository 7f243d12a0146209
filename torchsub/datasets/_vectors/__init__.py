"""`open_vectors`: vectors from files or tables, as one matrix that is never loaded as a whole.

A source is first turned into a list of readers, one for each file or table. Each reader opens only
its header at first, so a missing column, a truncated file or a full disk is reported before
anything is decoded. Then each yields its rows as blocks, which are checked and become the shards.

A block that lies in a memory map, or in the user's table, is kept as a view. Any other is appended
to one scratch file, which is mapped in the end. So memory holds only a few blocks, and the ids.

    opening.py       the public call
    assembly.py      the loop over all blocks, and its result
    read_ahead.py    decoding several Parquet files at once
    paths.py         which files a source stands for, their order and their formats
    blocks.py        the interface of the readers, and the checks of a block
    npy.py           the reader of .npy files
    arrow.py         the readers of Parquet and Arrow files, tables and datasets
    columns.py       the choice of a column, and its conversion to a matrix
    ids.py           labels that stay in an Arrow array
    mapping.py       memory maps that hold no file descriptor
    scratch.py       the storage of decoded rows
    tuning.py        the constants

Only arrow.py, columns.py and ids.py import pyarrow, and they are imported on demand.
"""
