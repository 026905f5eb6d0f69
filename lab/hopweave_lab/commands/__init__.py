"""The subcommands. `hopweave_lab.cli` lists them, with those that the services define.

All of them are imported for `--help`, so they import NumPy and the like inside their functions.
"""
