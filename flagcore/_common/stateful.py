"""What makes an object that follows a stream safe to share between threads, to copy and to pickle.

Its kernels release the interpreter lock and write to buffers that it owns, so two calls at once could crash the
process. Each public method therefore has one of the decorators `serialised` and `advances`.
"""

import copy
import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])


class Stateful:
    """For an object whose state is plain Python. A copy or a pickle goes on from where the original stands."""

    @functools.cached_property
    def _lock(self) -> threading.RLock:
        return vars(self).setdefault("_lock", threading.RLock())  # Two first calls at once get the same one.

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            return copy.deepcopy({name: value for name, value in vars(self).items() if name != "_lock"})


class Rebuilt(Stateful):
    """For an object that holds FFT plans and views of its own buffers, neither of which survives copying.

    A copy or a pickle is built anew from the arguments that `_remember` was given. That is the same object only
    until its stream begins, so from then on copying is refused. A method that starts a new stream clears `_streaming`.
    """

    _streaming = False

    def _remember(self, *arguments: Any, **options: Any) -> None:
        """The constructor's arguments. Give what a file held and not its path, since the file may change."""
        self._rebuild = functools.partial(type(self), *arguments, **options)

    def __reduce__(self) -> tuple:
        with self._lock:
            if self._streaming:
                raise TypeError(
                    f"a {type(self).__name__} cannot be copied or pickled once its stream has begun: "
                    "copy it before its first use, or make another"
                )
            return self._rebuild, ()


def serialised(method: Method) -> Method:
    """A call from a second thread waits until this one returns."""

    @functools.wraps(method)
    def locked(self: Stateful, *arguments: Any, **options: Any) -> Any:
        with self._lock:
            return method(self, *arguments, **options)

    return cast(Method, locked)


def advances(method: Method) -> Method:
    """The same, for a method of a `Rebuilt` object that changes the state of its stream."""

    @functools.wraps(method)
    def locked(self: Rebuilt, *arguments: Any, **options: Any) -> Any:
        with self._lock:
            self._streaming = True
            return method(self, *arguments, **options)

    return cast(Method, locked)
