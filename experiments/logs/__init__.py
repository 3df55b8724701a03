"""From users' files to tables of delays and signals. Nothing here knows of a `System`."""
