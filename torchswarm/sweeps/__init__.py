"""Sweeps over markets, strategies and seeds: planned in chunks, run here or on Dask."""
