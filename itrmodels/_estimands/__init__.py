"""What a user asks of the effects: how much, for whom, and which arm."""
