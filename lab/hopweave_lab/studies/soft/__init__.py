"""What `hopweave bench-soft` measures."""
