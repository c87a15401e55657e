"""`inpaint` and `ensemble`: plan the frames, fill them now or on Dask, and put them together with a report."""
