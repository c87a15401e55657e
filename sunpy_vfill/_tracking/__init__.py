"""From images to a flow."""
