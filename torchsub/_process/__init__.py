"""What surrounds a call in this process: its threads and its progress display."""
