"""Tables, plots and progress, for every command."""
