"""Steps that restate a problem in a form that the solvers know, and map the answer back."""
