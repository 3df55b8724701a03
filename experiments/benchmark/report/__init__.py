"""The report on a benchmark's folder: a page, its plots, and the tables as CSV and LaTeX."""
