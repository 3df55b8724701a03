"""The reference learners of the offline protocols."""
