"""Which cells tell the time, and what they are in seconds."""
