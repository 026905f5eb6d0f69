"""`hopweave run`: the services as processes, over a real broker and a real Redis."""
