"""The races of `benchmark.py --features`. Each module yields those of a few features."""
