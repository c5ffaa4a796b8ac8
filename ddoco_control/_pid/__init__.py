"""The PID, and its tuning."""
