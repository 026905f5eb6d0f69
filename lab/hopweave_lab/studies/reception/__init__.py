"""The receiver beside `lrfhss`, on the same samples."""
