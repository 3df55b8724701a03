"""Reads users' logs into arrays of delays and signals. Nothing here knows of a `System`.

Start at `delays.read_delays` or `signals.read_signals`. Each takes a `reading.Reading`, which holds the user's options.

- `formats/` has one module for each file format, and turns a file into a table of text. A new file format goes there.
- `probe_tools/` has one module for each program that measures delays, such as `ping`. A new program goes there.
- `timestamps/` turns dates and clocks into seconds. A new way of writing a time goes there.
- The other modules work out what a table's columns mean, whatever its format was.
"""
