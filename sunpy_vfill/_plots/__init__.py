"""A module for each picture. They draw plain arrays on a grid, and are imported on first use."""
