"""The public objectives. Each checks its input, and describes itself as an oracle."""
