"""What is sampled, and over what: `System`, its service laws and its file."""
