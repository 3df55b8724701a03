"""When to start a cycle on the real timeline."""
