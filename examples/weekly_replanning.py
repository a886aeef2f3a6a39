"""Plan again every week, as an epidemic drifts away from the model."""

import epicore as ec

believed = ec.models.CovidDiabetes()
world = believed.replace(beta1=0.45, beta2=0.4)  # it spreads faster than the planner thinks
WEEKS = 9

first_plan = plan = ec.solve(ec.Problem(believed, horizon=7 * WEEKS))
so_far = None
for week in range(WEEKS):
    if so_far is not None:
        # From the state that was observed, starting the search at last week's plan.
        rest = ec.Problem(believed, horizon=7 * (WEEKS - week), resume=so_far)
        plan = ec.solve(rest, guess=plan)
    this_week = plan.u[plan.t[:-1] < plan.t[0] + 7]
    so_far = ec.simulate(world, horizon=7, controls=this_week, resume=so_far)
    print(f"day {so_far.t[-1]:2.0f}: {so_far['Dcp'][-1]:6.3f} severe cases")

unchanged = ec.simulate(world, horizon=7 * WEEKS, controls=first_plan.u)
print(f"infections under the first plan: {unchanged.flows['infections'][-1]:.2f}")
print(f"infections with weekly planning: {so_far.flows['infections'][-1]:.2f}")
