from romocp.kernel.policy import pays


def test_only_enough_work_in_enough_samples_pays():
    assert not pays(127, 400)
    assert pays(128, 400)
    assert not pays(1000, 12)
    assert pays(10_000, 12)
    assert pays(1000, 36)
