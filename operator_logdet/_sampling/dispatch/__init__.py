"""Sending blocks of probes, or single products, to an executor or a Dask cluster."""
