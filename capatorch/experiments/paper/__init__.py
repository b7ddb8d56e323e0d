"""What only the paper's experiments need: its run-time table, and the judging of its claims."""
