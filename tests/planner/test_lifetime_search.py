from hypothesis import given, settings
from hypothesis.strategies import floats

from planner.lifetime import LifetimeSearch


def search_for(lifetime_s):
    search, spent = LifetimeSearch(), 0
    while ages := search.ladder():
        for age in ages:
            search = search.after(age, alive=age < lifetime_s)
            if age >= lifetime_s:
                break
        spent += age
    return search, spent


@settings(derandomize=True)
@given(floats(2.1, 599))
def test_it_ends_just_below_the_truth_in_under_three_lifetimes(lifetime_s):
    search, spent = search_for(lifetime_s)
    assert lifetime_s - max(1, lifetime_s / 10) <= search.lifetime_s <= lifetime_s + 0.05
    assert spent < 2.6 * lifetime_s + 1


def test_past_either_end_there_is_no_figure():
    assert search_for(0.1)[0].lifetime_s is None
    assert search_for(601)[0].lifetime_s is None


def test_of_conflicting_results_the_shorter_stands():
    search = LifetimeSearch().after(30, alive=True).after(20, alive=False).after(25, alive=True)
    assert (search.survived_s, search.expired_s) == (0, 20)
