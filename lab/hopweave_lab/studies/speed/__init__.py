"""`hopweave bench`: each figure beside its baseline, from one run. See performance.md."""
