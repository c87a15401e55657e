"""The steps between a call and its result: plan the jobs, run them, put the frames together again."""
