"""Pictures and text of a running environment. Loaded only when one is asked for."""
