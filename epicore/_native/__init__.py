"""Turn a tape into machine code, through llvmlite. It loads when a model is first compiled."""
