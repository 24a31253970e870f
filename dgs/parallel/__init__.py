"""Where row blocks live and how work reaches them: threads in this process, or Dask workers."""
