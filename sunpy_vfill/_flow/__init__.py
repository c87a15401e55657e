"""`FlowField`, its operations and its derivatives."""
