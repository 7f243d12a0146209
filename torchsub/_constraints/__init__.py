"""Which candidates may join the picks so far, one family to a file."""
