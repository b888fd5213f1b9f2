"""The choice of warm starts, on traces whose distances are known."""

import numpy as np

from thzstack.batch import similar


def gradient(count=100, noise=0.0):
    """Traces along a line, whose ends are 0.2 apart."""
    phase = np.linspace(0, 20 * np.pi, 400, endpoint=False)
    fields = np.sin(phase) + np.linspace(-0.1, 0.1, count)[:, None] * np.cos(phase)
    return fields + np.random.default_rng(0).normal(0, noise, fields.shape)


def test_a_warm_start_lies_in_the_middle_and_is_tested_at_both_ends():
    ((start, *tests),) = similar.choose_groups(gradient(), 10_000, 0.2)
    assert start in (49, 50)
    assert sorted(tests) == [0, 99]


def test_a_doubtful_group_is_split_although_noise_keeps_its_traces_apart():
    probes = gradient(noise=0.04)
    groups = similar.choose_groups(probes, 10_000, 0.2)
    assert similar.finer_groups(probes, 10_000, groups, []) == []
    finer = similar.finer_groups(probes, 10_000, groups, [0])
    assert min(group[0] for group in finer) < 35 < 65 < max(group[0] for group in finer)
    assert all(np.abs(group - group[0]).max() < 40 for group in finer)


def test_a_warm_start_that_accepts_a_wrong_answer_has_no_reach():
    distance, first, both = np.array([0.1, 0.2]), np.array([True, False]), np.ones(2, bool)
    assert similar.validated_reach(distance, first, both) == 0
    assert similar.validated_reach(distance, first, first) == 1.5 * 0.1
    assert similar.validated_reach(distance, both, both) == 1.5 * 0.2
