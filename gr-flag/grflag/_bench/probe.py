"""A subscriber in a process of its own. At the stream's end it prints when each message came, and its frames."""

import json
import sys
import time

from .._subscriber import Subscriber

_PATIENCE_S = 60


def main(address: str) -> None:
    subscriber, arrivals, heard = Subscriber(address), [], time.monotonic()
    print("listening", flush=True)
    while time.monotonic() - heard < _PATIENCE_S:
        for topic, lines in subscriber.receive(1):
            heard = time.monotonic()
            if topic == "detection":
                arrivals.append((heard, json.loads(lines[0])["frame"], len(lines)))
            elif json.loads(lines[0]).get("final"):
                print(json.dumps(arrivals))
                return


if __name__ == "__main__":
    main(sys.argv[1])
