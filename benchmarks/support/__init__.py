"""The modules that the benchmark scripts in the folder above are built from."""
