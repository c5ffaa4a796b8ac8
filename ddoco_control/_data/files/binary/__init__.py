"""Workbooks, MAT-files, NumPy archives and Parquet."""
