"""What a recording is like before it is cleaned: its hum, bad channels and bad stretches."""
