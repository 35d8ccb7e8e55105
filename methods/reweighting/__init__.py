"""Methods that learn a weight for each training row by training the network again and again."""
