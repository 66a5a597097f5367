"""The stateful classes under threads, copying and pickling."""

import concurrent.futures
import copy
import pickle

import numpy as np
import pytest

import flagcore

COPIERS = {"copy": copy.copy, "deepcopy": copy.deepcopy, "pickle": lambda thing: pickle.loads(pickle.dumps(thing))}
RECEIVERS = {
    "detector": lambda: flagcore.Detector("n1024", sample_rate=1e6),
    "synchronised": lambda: flagcore.Detector("n1024", sync=True),
    "sounder": lambda: flagcore.Sounder("n1024", min_delay=0, max_delay=8, max_doppler=2),
}
copiers = pytest.mark.parametrize("duplicate", COPIERS.values(), ids=COPIERS)
receivers = pytest.mark.parametrize("make", RECEIVERS.values(), ids=RECEIVERS)


@pytest.fixture(scope="module")
def samples():
    return flagcore.simulate("n1024", [(0.3, 0.1, 50), (5.3, 1.2, 30)], frames=16)


@copiers
@receivers
def test_a_copy_gives_what_the_original_gives_and_mid_stream_is_refused(make, duplicate, samples):
    original = make()
    twin = duplicate(original)
    expected = original.process(samples)
    assert len(expected) >= 8
    assert twin.process(samples).tobytes() == expected.tobytes()
    with pytest.raises(TypeError, match="once its stream has begun"):
        duplicate(original)
    original.reset()
    assert duplicate(original).process(samples).tobytes() == expected.tobytes()


def test_a_copy_has_the_adjusted_options_and_outlives_the_file_of_its_set(samples, tmp_path):
    flagcore.load("n1024").save(tmp_path / "set.npz")
    detector = flagcore.Detector(tmp_path / "set.npz")
    (tmp_path / "set.npz").unlink()
    detector.adjust(dynamic_range=10)
    assert len(copy.deepcopy(detector).process(samples)) == 16  # The echo that is 20 dB down is left out.


@copiers
def test_a_simulator_is_copied_with_its_latest_targets(duplicate):
    original = flagcore.Simulator("n1024", [(1, 1, 30)], seed=3)
    original.set_targets([(5.3, 1.2, 40)])
    twin = duplicate(original)
    assert np.array_equal(twin.step(), original.step())
    with pytest.raises(TypeError, match="once its stream has begun"):
        duplicate(original)


@copiers
def test_a_tracker_is_copied_in_mid_stream(duplicate):
    detections = [{"time_s": 0.02 * k, "range_m": 50 + 0.1 * k, "velocity_mps": 0.0} for k in range(40)]
    original = flagcore.Tracker()
    original.process(detections[:20])
    twin = duplicate(original)
    expected = original.process(detections[20:])
    assert len(expected)
    assert twin.process(detections[20:]).tobytes() == expected.tobytes()


@pytest.mark.parametrize("name", ["detector", "sounder"])
def test_calls_from_several_threads_take_turns(name, samples):
    each_call = len(RECEIVERS[name]().process(samples))
    shared = RECEIVERS[name]()
    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        results = list(threads.map(shared.process, [samples] * 60))
    assert [len(records) for records in results] == [each_call] * 60
    assert shared.status()["frames"] == 16 * 60


def test_a_simulator_stepped_from_several_threads_gives_each_period_once():
    alone, shared = (flagcore.Simulator("n4096", [(5.3, 1.2, 40)]) for _ in range(2))
    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        periods = set(threads.map(lambda _: shared.step()[0].tobytes(), range(200)))
    assert periods == {alone.step()[0].tobytes() for _ in range(200)}
