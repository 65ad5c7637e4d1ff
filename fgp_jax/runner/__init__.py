"""Outside simulators, run on this machine or on an executor's workers.

A run passes from `campaign` to a `supervisor` process, which alone starts the solver, reads its
`outputs` and writes its `records`. Those three modules never load JAX.
"""
