import pytest

from .oracle import check


@pytest.mark.parametrize("seed", range(40))
def test_a_random_program_agrees_with_xla(seed):
    check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(40, 360, 40))
def test_more_random_programs_agree_with_xla(first):
    for seed in range(first, first + 40):
        check(seed)
