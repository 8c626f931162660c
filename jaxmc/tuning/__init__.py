"""`tune`: gradient descent within one family of proposals."""
