"""Time-stepping schemes side by side, with their orders and their stable steps."""

import numpy as np
from common import finish, panels
from sympy.abc import t

import formc as fc
from formc import dx

R = fc.FunctionSpace(fc.unit_interval(1), "R", 0)  # One number, so the forms are ordinary differential equations.
u, v = fc.TrialFunction(R), fc.TestFunction(R)
decay, spring = (u.diff(t) + u) * v * dx, (u.diff(t, 2) + u) * v * dx
nystrom = fc.Nystrom([[0, 0, 0], [1 / 8, 0, 0], [0, 1 / 2, 0]], [1 / 6, 1 / 3, 0], [1 / 6, 2 / 3, 1 / 6], [0, 1 / 2, 1])

# Each scheme's order, and its longest stable step.
for_decay = {"forward-euler": (1, 2), "crank-nicolson": (2, np.inf), "ab2": (2, 1), "bdf3": (3, np.inf)}
for_decay |= {"ab4": (4, 0.3), "am4": (4, 3), "rk4": (4, 2.785294)}
for_spring = {"leapfrog": (2, 2), "newmark": (2, np.inf), "rk4": (4, 8**0.5), nystrom: (4, 2.586519)}


def at_one(F, scheme, dt):
    *_, (_, last) = fc.evolve(F, 1, dt=dt, t_end=1, scheme=scheme)
    return last.values[0]


steps = 0.1 / 2 ** np.arange(4)
problems = [("u' = -u", decay, np.exp(-1), for_decay), ("u'' = -u", spring, np.cos(1), for_spring)]
for axes, (title, F, exact, schemes) in zip(panels(1, 2, (11, 4.2)), problems):
    for scheme, (order, limit) in schemes.items():
        errors = [abs(at_one(F, scheme, dt) - exact) for dt in steps]
        rate, longest = np.log2(errors[-2] / errors[-1]), fc.stable_time_step(F, scheme=scheme)
        label = f"{scheme if isinstance(scheme, str) else 'Nyström'}: order {rate:.1f}, stable to {longest:.3g}"
        print(f"{title}, {label}")
        assert abs(rate - order) < 0.1 and np.isclose(longest, limit)
        axes.loglog(steps, errors, "o-", label=label)
    axes.set(xlabel="step", ylabel="error at t = 1", title=title)
    axes.set_xticks(steps, labels=steps)
    axes.minorticks_off()
    axes.legend(fontsize=8)

# The first two figures are for exact starting values, which formc's own come within 1e-9 of.
assert abs(at_one(decay, "ab4", 0.1) - 0.367889957957) < 1e-9
assert abs(at_one(decay, "am4", 0.1) - 0.367878599382) < 1e-9
assert abs(at_one(spring, nystrom, 0.1) - 0.540302559134) < 1e-12
finish()
