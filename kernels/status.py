"""What the kernels are busy with, for a progress display to read from another thread."""

compiling = 0  # how many compilations are under way
share: float | None = None  # of a long pass over the rows, how much is done


class LaunchError(RuntimeError):
    """A kernel could not be compiled or started, and so has changed nothing."""
