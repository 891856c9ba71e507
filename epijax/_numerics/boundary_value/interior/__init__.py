"""Problems of control with hard edges: linear costs, kinks and constraints on the path.

There the costates no longer determine the controls, so the controls are unknowns too: a straight line on each
interval, free to jump between intervals. A logarithmic barrier keeps them and the constraints inside their
limits, and each kink is rounded off by a hyperbola. One number, the barrier parameter μ, scales all of that
smoothing. A primal-dual interior-point method drives it down while the mesh is refined, until the errors of
both are within the tolerance.

| Module | Job |
|---|---|
| `problem` | what a problem supplies, and the unknowns at a node |
| `transcription` | the equations of one interval |
| `newton_step`, `condensing` | their solution, linearised, by a Riccati sweep |
| `barrier_method` | the iteration on one mesh |
| `errors`, `layers`, `humps` | local errors: in the path, in its derivatives, and from a far control |
| `global_error` | the change in the whole path when the mesh is halved |
| `verdict`, `next_round`, `refinement` | what those errors mean, what to do about them, and the next mesh |
| `search`, `multistart` | rounds of all that, and from several starts |
| `derivatives` | the implicit function theorem on the last round's equations |

An iteration is linear in the intervals, and cubic in the states and controls.

Source: Fatrop joins Ipopt's iteration to a Riccati recursion in the same way; see its README.
"""
