"""`hopweave receive`: recordings through the receiver, as text, JSON and a picture."""
