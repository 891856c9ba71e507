"""Minimise f(x) subject to c(x) <= 0 and low <= x <= high, and differentiate the minimum.

search, state, function           drive a method from each start, and test the KKT conditions
sqp, line_search                  the default method
interior_point, working_set       its quadratic programmes
augmented_lagrangian, lbfgsb      the method for large problems, around jaxopt or optax
gradient_sampling                 decides whether a method that has stalled is at a kink's minimum
kkt_derivatives                   the derivatives of the minimum
gauss_newton                      likelihoods within bounds, apart from the rest
"""

from epijax._numerics.minimisation.search import Minimum, minimise

__all__ = ["Minimum", "minimise"]
