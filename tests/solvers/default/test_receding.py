"""The manual's way to plan on a receding horizon."""

from cases.pendulum import best_of_draws, closed_loop, lbfgsb


def test_plans_from_the_best_of_some_draws_do_as_well_as_four_starts_of_lbfgsb():
    total, plans = closed_loop(best_of_draws)
    reference, their_plans = closed_loop(lbfgsb)
    assert all(plan.success for plan in plans) and total <= 1.005 * reference
    assert sum(plan.nfev for plan in plans) <= sum(plan.nfev for plan in their_plans)
