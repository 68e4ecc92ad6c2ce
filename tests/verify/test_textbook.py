"""The verdict on each textbook formulation, and on a mistake in it."""

import re

import pytest
from textbook import BOOK, report


@pytest.mark.parametrize("name", BOOK)
@pytest.mark.slow
def test_the_right_form_passes(name):
    assert (found := report(name)).passed, found


@pytest.mark.parametrize("name", BOOK)
@pytest.mark.slow
def test_the_mistake_is_named(name):
    assert re.search(BOOK[name][1], "\n".join((found := report(name, -1, levels=2)).failures)), found


@pytest.mark.parametrize(
    ("name", "refusal", "reason", "argument"),
    [
        ("interior_penalty NIPG_even", {"expected": None}, "adjoint consistent", "expected={'u': {'L2': 2}}"),
        ("supg_with_a_weight_of_first_order", {"expected": None}, "diffusion dominates", "expected={'u': {'L2': 1}}"),
        ("brezzi_and_pitkaranta", {"allow_inconsistency": False}, "of high order", "allow_inconsistency=True"),
    ],
)
def test_a_sound_method_that_fails_is_told_how_to_pass(name, refusal, reason, argument):
    found = report(name, **refusal)
    assert not found.passed and reason in str(found) and argument in str(found), found
