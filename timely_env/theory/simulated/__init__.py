"""The worth of rules that have no formula."""
