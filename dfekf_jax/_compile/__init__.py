"""How traced programs reach a compiler: XLA, or the native back end."""
