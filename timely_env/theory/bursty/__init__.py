"""Links with memory."""
