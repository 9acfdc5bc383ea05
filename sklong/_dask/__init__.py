"""Frames and blocks that stay on Dask. Imported only when a Dask collection arrives."""
