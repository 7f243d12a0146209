"""From a checked problem to its result."""
