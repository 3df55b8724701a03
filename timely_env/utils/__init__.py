"""Small helpers that every part uses: checks of users' values, safe files, extras, progress and step counts."""
