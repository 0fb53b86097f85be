"""From the studies' patients to the score and the information of the model's coefficients."""
