"""What methods evaluate: rows with their state, batches of them, and samples."""
