"""The careful attempt: a sequence of auxiliary problems, each solved with every safeguard."""
