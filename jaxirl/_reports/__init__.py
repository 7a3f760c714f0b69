"""What a result says and shows: its summary, its figures and its page."""
