"""Internal: the models. Each presents itself to the engine as an `engine.protocol.Problem`."""
