"""Benchmarks and long studies. Run each in the checkout, as `python -m benchmarks.FOLDER.NAME`."""
