"""When to send, for a sensor that knows the receiver's errors."""
