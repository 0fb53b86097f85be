"""What the results show, in sentences that a clinician can read."""
