"""Programs that measure delays. Each has a module that parses its output into events, one for each line.

`packets` then turns the events of any program into each packet's delay and send time.
To add a program, write a module with a `SIGNATURE` and a `parse`, and list it in `detection`.
"""
