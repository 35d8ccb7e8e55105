"""Parts that move the logits of any finished model. See docs/levelling.md."""
