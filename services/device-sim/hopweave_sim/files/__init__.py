"""Read scenarios, gateway lists and traffic logs as people have them.

A list or a log is read in three steps:

1. `text` decodes the file.
2. `formats` finds its syntax, and `delimited`, `ruled`, `json_records` or `kml` cuts the text into
   the flat records of `records`.
3. `gateways` or `traffic` gives the records their meaning. `lists` and `logs` know where each
   program keeps each value, and guess from the names only where no program is recognised.

`scenario_file` reads TOML.
"""
