"""The search among the candidate models, and what the chosen one leaves open."""
