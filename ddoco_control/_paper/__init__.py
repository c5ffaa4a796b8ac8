"""What `algorithm_1.py` needs, and the paper does not print."""
