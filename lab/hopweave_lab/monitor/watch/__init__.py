"""`hopweave watch`: print, record and replay the protocol's traffic. See docs/how-to/watch.md."""
