"""One file for each command, and what only commands need."""
