"""From text to an instruction tape: parser, then scope, graph, adjoint and tape."""
