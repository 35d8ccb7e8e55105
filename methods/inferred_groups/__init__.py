"""Methods that first find out where the minority rows are, and the group inferences in them."""
