"""The files of models and checkpoints. Nothing below this layer touches a file."""
