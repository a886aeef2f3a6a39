"""The tools that epicore is raced against, each used as its own experts use it."""
