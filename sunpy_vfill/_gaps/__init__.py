"""Which pixels are to be filled."""
