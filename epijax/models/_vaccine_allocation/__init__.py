"""Who should get a scarce vaccine? Vellodi and Weiss (2021).

A person of type (x, y) has a chance x of meeting others and a chance y of dying if infected. With a pool μ
of unvaccinated people meeting, infectivity α and a cost of death b, a meeting costs them r y, where the
risk is r = α b μ. They may pay c to avoid it, and may refuse a dose, whose side effect costs p. So they

    isolate, if unvaccinated,   when y > y* = c / r,
    accept a dose               when x min(r y, c) ≥ p,

and μ is the total x of those who neither isolate nor are vaccinated. If the vaccine does not block
transmission, the vaccinated count in μ too. Welfare is minus the cost of deaths, isolation and side effects.

`accounts` turns who does what into welfare. A density of types is integrated by `bands`, or by `own_policy`
for a user's function, and solved by `rationing` and `optimum`. A table of groups is solved by
`group_equilibrium` and `group_optimum`.
"""

from epijax.models._vaccine_allocation.model import VaccineAllocation
from epijax.models._vaccine_allocation.population import Groups

__all__ = ["Groups", "VaccineAllocation"]
