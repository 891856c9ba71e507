"""The programs that JAX traces from functions: reading, comparing, rewriting and extending them.

This is the only package that may import the semi-private interfaces of JAX and Equinox, so a new release of
either should need changes here alone. It knows nothing of the rest of epijax.

    program, tracing                 a traced function as a pytree, and whether a value is traced
    switches, dependence, roughness  where a function jumps or bends, and in what
    time_structure, dates            what it does in time
    rewriting                        running it with some of its operations replaced
    cancellation                     keeping the digits of one minus a number near one
    staging, digest, closure_state   whether it has changed since it was last traced
    custom_adjoint, batching         rules of our own for differentiation and for `vmap`
    one_kernel, outermost            running a direct call without XLA's threads, and compiling it sooner
    status_marks                     finding the status code of each solve within it
"""
