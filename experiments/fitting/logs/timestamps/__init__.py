"""Turns the dates, clocks and counters in a log into seconds.

`columns.combine_time_columns` first rewrites a table so that each time is one column in a usual spelling.
`parsing.read_times` then reads such a column.
"""
