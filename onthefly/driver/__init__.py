"""The three sources of epochs, and what they share: plans, hooks, checkpoints and progress."""
