"""File formats. Each module turns one format into a table of text, and `detection` picks the module for a file.

To add a format, write a module whose function returns `text_table.make_table(...)`, and call it from `detection`.
"""
