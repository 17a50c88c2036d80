def actions(pack):
    return [list(fault.events.values_list("action", flat=True)) for fault in pack.faults.order_by("pk")]


def test_severity_rises_at_once_and_does_not_flap(pack, see):
    statuses = [
        see(day, severity)
        for day, severity in enumerate(["watch", "warning", "watch", "warning", None, "watch", "warning"])
    ]
    assert (statuses, actions(pack)) == (["watch"] + ["warning"] * 6, [["opened", "worsened"]])


def test_severity_eases_after_a_week_but_never_from_critical(see):
    assert [see(0, "warning"), see(6, "watch"), see(7, "watch"), see(8, "critical"), see(90, "watch")] == [
        "warning",
        "warning",
        "watch",
        "critical",
        "critical",
    ]


def test_a_short_outlives_its_finding(pack, see):
    assert [see(0, "watch"), see(200, None)] == ["watch", "watch"]
    assert not pack.faults.get().present


def test_a_lesser_fault_clears_by_itself_and_can_open_anew(pack, see):
    assert [see(0, "watch", "imbalance"), see(13, None), see(14, None), see(20, "watch", "imbalance")] == [
        "watch",
        "watch",
        "ok",
        "watch",
    ]
    assert actions(pack) == [["opened", "cleared"], ["opened"]]


def test_a_dismissed_fault_returns_only_when_it_is_worse(pack, see):
    see(0, "watch")
    pack.faults.update(state="false_alarm")
    assert [see(1, "watch"), see(2, "warning")] == ["ok", "warning"]
    assert actions(pack) == [["opened", "returned"]]


def test_a_new_onset_after_a_resolved_fault_is_a_new_case(pack, see):
    see(0, "warning")
    pack.faults.update(state="resolved")
    assert see(40, "watch", since_day=30) == "watch"
    assert actions(pack) == [["opened"], ["opened"]]
