"""A sweep's folder: its manifest, its Parquet tables and its one writer."""
