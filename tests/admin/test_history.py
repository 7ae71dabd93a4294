import pytest

from opencache.admin.history import CHARTED_PROVIDERS, POINTS, SPANS, History, Reading, chart
from tests.admin.served import node_status, provider


def history_of(*moments):
    history = History()
    for second, providers in enumerate(moments):
        history.add(Reading.of(node_status(*providers), second))
    return history


@pytest.mark.parametrize("span", SPANS)
def test_a_span_is_covered_by_a_bounded_number_of_points(span):
    history, status = History(), node_status(provider("films"))
    for moment in range(0, 3 * SPANS[span], max(1, SPANS[span] // 600)):
        history.add(Reading.of(status, moment))
    points = history.points(span)
    assert len(points) <= POINTS + 1
    assert points[-1].moment - points[0].moment == pytest.approx(SPANS[span], rel=0.01)


def test_small_providers_share_one_band():
    providers = [provider(f"p{slots}", slots=slots) for slots in range(1, CHARTED_PROVIDERS + 4)]
    series = chart(history_of(providers).points("5m"), 0)
    assert [each["name"] for each in series["providers"]] == [each.name for each in providers[3:]]
    assert series["other_slots"] == [1 + 2 + 3]


def test_a_reload_that_changes_providers_keeps_each_its_own_past():
    history = history_of(
        [provider("old", slots=60, hit_bytes=900), provider("kept", slots=40, hit_bytes=10)],
        [provider("kept", slots=70, hit_bytes=15), provider("new", slots=30, hit_bytes=2)],
    )
    series = chart(history.points("5m"), 0)
    assert series["providers"] == [
        {"name": "kept", "slots": [40, 70]},
        {"name": "new", "slots": [0, 30]},
    ]
    assert series["other_slots"] == [60, 0]
    assert series["hit_bytes_per_second"] == [None, 7]


def test_counters_that_start_again_give_no_negative_rate():
    history = history_of([provider("films", hit_bytes=900)], [provider("films", hit_bytes=4)])
    assert chart(history.points("5m"), 0)["hit_bytes_per_second"] == [None, 4]


def test_a_history_with_no_samples_is_empty():
    assert not any(chart(History().points("1h"), 0).values())
