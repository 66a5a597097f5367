import json
from pathlib import Path


def test_a_file_that_is_sorted_by_range_gives_the_same_tracks(grflag):
    found = [
        {"time_s": k / 20, "range_m": distance - velocity * k / 20, "velocity_mps": velocity}
        for k in range(60)
        for distance, velocity in ((50, 5), (90, -3))
    ]
    for name, records in (("a.jsonl", found), ("b.jsonl", sorted(found, key=lambda each: each["range_m"]))):
        Path(name).write_text("\n".join(map(json.dumps, records)))
    tracks = grflag("track b.jsonl").out
    assert tracks == grflag("track a.jsonl").out
    assert {json.loads(line)["track"] for line in tracks.splitlines()} == {1, 2}
