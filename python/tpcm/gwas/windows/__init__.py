"""Runs the engine on streamed windows, for the methods and directions that need a regressor and its towers."""
