"""Where the numbers come from: matrices, metrics, streams and neighbour lists."""
