"""The public classes. They hold the arguments, and call the layers in order."""
