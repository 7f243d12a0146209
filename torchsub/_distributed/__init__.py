"""All that knows of other processes."""
